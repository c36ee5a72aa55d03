"""Careless schemes, and an account that they do not keep."""

import numpy as np
import pytest

import airgrad
from airgrad.schemes import AirComp, Digital, Truncated
from testbed.schemes import BUILT_IN

JOB = {"link": "model", "source": "gaussian", "devices": 8, "antennas": 2, "rounds": 4}


class InTheHeader(airgrad.Scheme):
    pilots = "none"

    def resources(self, entries):
        return 1

    def encode(self, gradient, device):
        return np.zeros(1), gradient

    def decode(self, frames, block):
        return block.shares @ block.headers

    def side_bytes(self, block):
        return 0


class Announced(InTheHeader):
    def announce(self, gradient, device):
        return gradient

    def encode(self, gradient, device):
        return np.zeros(1), []

    def decode(self, frames, block):
        return block.shares @ block.announced


class DigitalHeader(Digital):
    encode, decode = InTheHeader.encode, InTheHeader.decode
    resources = InTheHeader.resources


class PastCapacity(Digital):
    """Well-formed messages, of every entry, which no check of its own refuses."""

    def answer(self, block, channel):
        return airgrad.Answer(np.full(len(block.devices), block.entries))

    def _outages(self, block, channels, sizes):
        return np.zeros(len(sizes), bool)


class LongFeedback(AirComp):
    def answer(self, block, channel):
        feedback, kept = super().answer(block, channel)
        return airgrad.Answer(np.repeat(feedback[:, None], 9, axis=1), kept)

    def encode(self, gradient, device):
        return np.zeros(self.resources(len(gradient))), []


class Loud(AirComp):
    budget_on_average = True

    def __init__(self, power: float = 100):
        self.power = power

    def encode(self, gradient, device):
        return np.sqrt(self.power) * self.unit_symbols(gradient, device), []


class LoudInFading(Truncated):
    def encode(self, gradient, device):
        return np.sqrt(2) * super().encode(gradient, device)[0], []


@pytest.mark.parametrize(
    ("scheme", "up", "down"),
    [
        (InTheHeader, 2048, 0),
        (Announced, 2048, 0),
        (DigitalHeader, 2048, 1),
        (PastCapacity, 1 + 2 * 2048, 1),
        (LongFeedback, 1, 9 * 2048),
    ],
)
def test_large_side_information_is_counted_and_marked(scheme, up, down):
    with pytest.warns(UserWarning, match="bytes of side information"):
        run = airgrad.run(JOB, scheme=scheme)
    for line in run.rounds:
        assert (line["side_up_bytes"], line["side_down_bytes"]) == (4 * 8 * up, 4 * 8 * down)
        assert line["side_bytes"] == 4 * 8 * (up + down)
        assert line["large_side_information"]


@pytest.mark.parametrize(
    ("scheme", "keys", "at_least_db"),
    [
        (Loud, {"rounds": 1}, 19.9),
        (Loud, {"options": {"power": 1.2}}, 0.7),
        (LoudInFading, {"rounds": 40, "channel": {"taps": 1}}, 3),
        ("truncated", {"options": {"threshold": 0.8}, "channel": {"model": "awgn"}}, 4),
    ],
)
def test_a_long_run_power_over_the_budget_is_marked(scheme, keys, at_least_db):
    with pytest.warns(UserWarning, match="over the power budget in the long run"):
        last = airgrad.run(JOB, scheme=scheme, **keys).rounds[-1]
    assert last["over_budget"]
    assert last["mean_power_db"] > at_least_db


@pytest.mark.medium
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"threshold": "auto"}, {"threshold": 1}])
def test_the_luck_of_flat_fading_marks_nobody(options):
    keys = {"scheme": "truncated", "options": options, "channel": {"taps": 1, "snr_db": 30}}
    keys |= {"frame": {"fft_size": 64, "prefix": 16}, "entries": 128, "rounds": 30}
    lines = [line for seed in range(8) for line in airgrad.run(JOB, seed=seed, **keys).rounds]
    assert max(line["power_db"] or 0 for line in lines) > 5
    assert not any(line["over_budget"] for line in lines)


@pytest.mark.filterwarnings("error:the scheme")
@pytest.mark.parametrize("scheme", BUILT_IN)
@pytest.mark.parametrize("devices", [1, pytest.param(200, marks=pytest.mark.medium)])
def test_no_built_in_scheme_is_marked(scheme, devices):
    last = airgrad.run(JOB, scheme=scheme, devices=devices, rounds=2, entries=300).rounds[-1]
    assert (last["over_budget"], last["large_side_information"]) == (False, False)


def test_scheduling_by_sending_zeros_shows_in_the_weights():
    class TwoOfEight(AirComp):
        def encode(self, gradient, device):
            return super().encode(gradient, device)[0] * (device.id < 2), []

    with pytest.warns(UserWarning, match="weights the devices unequally"):
        last = airgrad.run(JOB, scheme=TwoOfEight, rounds=5, channel={"snr_db": 40}).rounds[-1]
    assert last["effective_weights"] == dict.fromkeys("234567", 0)


@pytest.mark.parametrize(("devices", "charged_ms"), [(20, 17.4), (200, 112.5)])
def test_feedback_can_be_charged_at_one_complex_value_a_resource(devices, charged_ms):
    keys = {"scheme": "aircomp", "devices": devices, "antennas": 1, "entries": 15_910, "rounds": 1}
    free, charged = (
        airgrad.run(JOB, side_information=how, **keys).rounds[0] for how in ("free", "charged")
    )
    assert free["side_down_bytes"] == devices * 1024 * 8
    assert 1e3 * free["airtime_s"] == pytest.approx(6.9, abs=0.05)
    assert 1e3 * charged["airtime_s"] == pytest.approx(charged_ms, abs=0.1)
    assert charged["airtime_s"] == pytest.approx(free["airtime_s"] + free["side_airtime_s"])
    assert charged["mean_nmse_db"] == free["mean_nmse_db"]


def test_a_charged_header_costs_the_energy_of_its_resources():
    with pytest.warns(UserWarning, match="side information"):
        free, charged = (
            airgrad.run(JOB, scheme=InTheHeader, side_information=how).rounds[0]["energy"]
            for how in ("free", "charged")
        )
    assert charged - free == pytest.approx(1056 / 2e6, rel=1e-3)  # 2,048 reals fill one symbol


def test_a_broadcast_counts_once(means, gaussian):
    (result,) = means("factors", [[row.reshape(32, 64)] for row in gaussian(4)], antennas=2)
    assert result.figures.side_down_bytes == 32 + 64  # a byte for each row and column


def test_the_audit_goes_on_through_a_resume(tmp_path):
    keys = JOB | {"scheme": "truncated", "channel": {"taps": 1}}
    airgrad.run(keys, tmp_path, rounds=2)
    resumed, whole = airgrad.run(keys, tmp_path, resume=True), airgrad.run(keys)
    assert resumed.rounds[-1] | {"seconds": 0} == whole.rounds[-1] | {"seconds": 0}

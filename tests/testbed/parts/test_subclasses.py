"""What a scheme may build on: the built-in classes, silence, its own state, and shared draws."""

import inspect

import numpy as np
import pytest

import airgrad
import receivers
from airgrad.schemes import AirComp, Factors, Separate
from testbed.config import load_config
from testbed.links.iq.handshake import disagreement, shared_settings
from testbed.runs.replay import Replay
from testbed.schemes import BUILT_IN, attach_scheme, load_scheme
from testbed.setup.memory import estimate_bytes

GRADIENTS = np.random.default_rng(0).standard_normal((20, 3000), np.float32)
both_links = pytest.mark.parametrize(
    "link", ["model", pytest.param("zmq", marks=pytest.mark.medium)]
)


def exchanges(scheme, count=1, **keys):
    keys = {"link": "model", "devices": 20, "antennas": 4, "channel": {"snr_db": 40}} | keys
    with airgrad.Uplink(scheme=scheme, **keys) as uplink:
        return [uplink.mean(GRADIENTS, range(1, 21)) for _ in range(count)]


def test_each_example_is_under_fifteen_lines(examples):
    for name in ("gain_times_norm", "nakagami", "unequal_sizes", "Ris", "StrongestOnly"):
        assert len(inspect.getsourcelines(getattr(examples, name))[0]) < 15


@pytest.mark.parametrize("name", airgrad.schemes.__all__)
def test_an_empty_subclass_is_the_built_in_scheme(rounds, name):
    assert name.lower() in BUILT_IN
    assert rounds(scheme=type("Mine", (getattr(airgrad.schemes, name),), {})) == rounds(
        scheme=name.lower()
    )


@both_links
def test_silent_devices_are_out_of_the_mean_as_if_never_selected(examples, link):
    (own,) = exchanges("custom_parts:StrongestOnly", link=link)
    best = {"selection": "best-channel", "participation": 0.25}
    (selected,) = exchanges("aircomp", link=link, learning=best)
    assert own.figures.heard == selected.figures.heard
    assert own.figures.mean_nmse_db == selected.figures.mean_nmse_db < -20
    np.testing.assert_array_equal(own.mean, selected.mean)
    assert len(own.figures.left_out) == 15
    assert own.figures.side_bytes == selected.figures.side_bytes + 4 * 15  # all had announced


def test_all_may_stay_silent_and_a_stranger_may_not():
    def silencing(ids):
        return type("Mine", (AirComp,), {"silent_devices": lambda self, block, channel: ids})

    assert not any(result.mean.any() for result in exchanges(silencing(range(20)), 6))
    with pytest.raises(airgrad.InputError, match="a list of ids"):
        exchanges(silencing([20]))


class Counting(Separate):
    """Each device sends how often it has announced and encoded, and a draw that both ends share."""

    calls = 0

    def announce(self, gradient, device):
        device.memory["announced"] = device.memory.get("announced", 0) + 1
        return []

    def encode(self, gradient, device):
        self.calls += 1
        symbols, (norm,) = super().encode(gradient, device)
        draw = self.shared_rng(device).random()
        return symbols, [norm, self.calls, device.memory["announced"], draw]

    def decode(self, frames, block):
        assert (block.headers[:, 2] == block.round).all()
        assert (block.headers[:, 3] == self.shared_rng(block).random()).all()
        assert block.round > 3 or (block.headers[:, 1] == block.round).all()
        return super().decode(frames, block)


@both_links
def test_each_device_has_its_own_instance_and_memory(rounds, tmp_path, link):
    assert len(rounds(tmp_path, link=link, scheme=Counting)[-1]["heard"]) == 8
    with pytest.warns(UserWarning, match="keeps calls from round to round.*device.memory"):
        assert len(rounds(tmp_path, link=link, scheme=Counting, rounds=5)) == 5


class Momentum(AirComp):
    earlier = 0

    def decode(self, frames, block):
        self.earlier = self.earlier + 1
        return super().decode(frames, block)


def test_a_resumed_run_names_the_state_that_the_server_did_not_save(rounds, tmp_path):
    rounds(tmp_path, scheme=Momentum)
    with pytest.warns(
        UserWarning, match="keeps earlier from round to round.*`state` and `restore`"
    ):
        rounds(tmp_path, scheme=Momentum, rounds=4)


@pytest.mark.filterwarnings("error:.*from round to round")
@pytest.mark.parametrize("scheme", BUILT_IN)
def test_no_built_in_scheme_keeps_unsaved_state(rounds, tmp_path, scheme):
    rounds(tmp_path, scheme=scheme, rounds=1)
    assert len(rounds(tmp_path, scheme=scheme, rounds=2)) == 2


@pytest.mark.parametrize(
    "methods",
    [
        {"announce": lambda self, gradient, device: [device.share]},
        {"announce": lambda self, gradient, device: [device.senders]},
        {"answer": lambda self, block, channel: block.headers.sum(axis=1)},
    ],
)
def test_a_field_that_is_not_known_yet_is_an_error(methods):
    with pytest.raises(airgrad.RunError, match=r"is not known.*test_subclasses.py, line"):
        exchanges(type("Early", (AirComp,), methods))


def test_a_receiver_may_return_its_own_mean_and_error():
    def doubling(y, h, noise_var, side):
        x = receivers.lmmse(y, h, noise_var)
        mean = side.shares * side.norms / np.sqrt(side.entries) @ side.to_gradients(x)
        return receivers.Recovery(x, 2 * mean, np.full(20, 0.9))

    plain, own = (exchanges("separate", 3, receiver=r, antennas=16) for r in ("lmmse", doubling))
    np.testing.assert_allclose(own[0].mean, 2 * plain[0].mean, atol=1e-5)
    assert "by its own estimate, 90%" in own[2].events[0]
    with pytest.raises(airgrad.InputError, match=r"shape \(3,\) as its mean"):
        exchanges(
            "separate",
            receiver=lambda y, h, n: receivers.Recovery(receivers.mrc(y, h, n), np.ones(3)),
        )


def test_the_error_free_uplink_has_two_spellings(rounds):
    assert rounds(scheme="error-free") == rounds(receiver="perfect")


class ByAntennas(AirComp):
    def resources(self, entries):
        return entries * self.config.antennas


@pytest.mark.parametrize(
    ("scheme", "differing"),
    [(Factors, "antennas"), (ByAntennas, "the scheme's frame layout"), (AirComp, None)],
)
def test_the_handshake_follows_what_the_scheme_reads(scheme, differing):
    def settings(antennas):
        config = load_config(None, {"scheme": scheme, "antennas": antennas})
        attach_scheme(
            part := load_scheme(config), config, 4096, [receivers.Layer("w", "dense", (64, 64), 0)]
        )
        return shared_settings(part.target)

    refusal = disagreement(settings(8), settings(4))
    assert (refusal and refusal.partition(" is ")[0]) == differing


def test_idle_keys_and_memory_follow_the_declarations():
    class Hungry(Separate):
        def memory_bytes(self, config, size):
            return 1e9, 0

    def warned(scheme):
        return load_config(None, {"scheme": scheme, "receiver": "mrc"}).warnings()

    assert not warned(Hungry)
    assert "receiver is set, but changes nothing" in warned(ByAntennas)[0]
    usual, hungry = (estimate_bytes(load_config({"scheme": s}), 1000) for s in (Separate, Hungry))
    assert hungry - usual == pytest.approx(1e9)


@pytest.mark.parametrize("scheme", ["factors", "digital", "aircomp"])
def test_a_run_of_selected_devices_replays(examples, small, tmp_path, scheme):
    learning = {"participation": 0.25, "selection": examples.gain_times_norm}
    keys = {"scheme": scheme, "learning": learning, "channel": {"model": examples.Ris}}
    airgrad.run(out=tmp_path, record=True, **small | keys)
    assert [each.identical for each in Replay(tmp_path).rounds()] == [True] * 3

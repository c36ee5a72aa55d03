"""Saved state, power control and bad arguments."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest

from dsp.frame import FrameFormat
from dsp.ofdm import Ofdm, centred_subcarriers
from dsp.pilots import Pilots
from dsp.sync import Correction, SyncSettings, burst
from dsp.sync.synchroniser import Synchroniser
from dsp.sync.transmit import precorrect
from testbed.config import load_config
from testbed.config.frame import Sync


def frame_format(subcarriers=800, prefix=64, blocks=2):
    ofdm = Ofdm(1024, prefix, centred_subcarriers(subcarriers))
    return FrameFormat(Pilots(ofdm, 2, window=4, blocks=blocks))


def synchroniser(antennas=(2,), carrier_hz=915e6, **numerology):
    return Synchroniser(frame_format(**numerology), antennas, 2e6, carrier_hz, SyncSettings())


def test_restored_before_every_burst_it_changes_no_bit(make_loop):
    unbroken, resumed = make_loop(2, (1, 1)), make_loop(2, (1, 1))

    def restart(plan):
        saved = json.dumps(resumed.sync.state(), allow_nan=False)
        resumed.sync = resumed.new_synchroniser()
        resumed.sync.restore(json.loads(saved))

    resumed.before = restart
    for number in range(4):
        if number == 2:
            for loop in (unbroken, resumed):
                loop.underflows[1].append((loop.now, 3000))
        one, other = unbroken.round(), resumed.round()
        assert one.plans == other.plans
        assert one.results[-1].samples.tobytes() == other.results[-1].samples.tobytes()
    assert unbroken.sync.state() == resumed.sync.state()


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 9}, "version 9"), ({"radios": [{}]}, "damaged"), ({"radios": []}, "0 receiving")],
)
def test_a_state_that_does_not_fit_is_refused(change, message):
    sync = synchroniser()
    with pytest.raises(ValueError, match=message):
        sync.restore(sync.state() | change)


def test_power_control_saves_a_weak_device_from_a_strong_one(make_loop):
    def weak_db(power_control):
        loop = make_loop(2, snr_db=60, settings={"power_control": power_control})
        loop.air.path_gain[:] = [0.5, 0.005]
        outcome = loop.round()
        return 10 * np.log10(outcome.errors[1]), outcome.plans[-1].corrections

    controlled_db, corrections = weak_db(True)
    assert controlled_db < weak_db(False)[0] - 10
    assert corrections[1].gain_db == -12
    assert corrections[0].gain_db == pytest.approx(-12 - (40 - 10), abs=3)


def test_power_control_takes_the_adc_out_of_clipping(make_loop):
    def last_digest(power_control):
        loop = make_loop(settings={"power_control": power_control})
        loop.air.path_gain[:] = 1.5
        return loop.round().results[-1]

    assert last_digest(False).clipped_samples > 100
    assert last_digest(True).clipped_samples == 0


def test_precorrection_of_a_tone_against_its_closed_form():
    correction = Correction(start=1000.3, clock_ppm=50, cfo_cycles=0.02, gain_db=-6)
    first, samples = precorrect(np.exp(2j * np.pi * 0.1 * np.arange(20_000)), correction)
    elapsed = (first + np.arange(len(samples)) - 1000.3) / (1 + 50e-6)
    ratio = (samples / np.exp(2j * np.pi * (0.1 - 0.02) * elapsed))[40:-40]
    assert abs(ratio[0]) == pytest.approx(10 ** (-6 / 20), rel=1e-3)
    assert np.abs(ratio / ratio[0] - 1).max() < 1e-3


def test_a_peak_scales_the_burst_down_and_is_not_clipped():
    waveform = np.sinc(0.5 * np.arange(-200, 200)) * 40
    plain = Correction(0.0, 0.0, 0.0, -60.0)
    quiet, loud = (precorrect(waveform, replace(plain, gain_db=g))[1] for g in (-60.0, 0.0))
    assert 0.99 < np.abs(loud).max() < 1
    np.testing.assert_allclose(loud, quiet * (loud.real.max() / quiet.real.max()), atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"antennas": ()}, "at least one radio"),
        ({"subcarriers": 1000}, "empty band edges"),
        ({"prefix": 4}, "at least 8"),
        ({"blocks": 1}, "one at each end"),
        ({"carrier_hz": 5.8e9}, "348 kHz at 5800 MHz, but the signal leaves 219 kHz"),
    ],
)
def test_a_bench_that_cannot_work_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        synchroniser(**arguments)


def test_misuse_is_named():
    sync = synchroniser()
    with pytest.raises(ValueError, match="no coarse offset"):
        sync.plan([0], 0, 1)
    with pytest.raises(ValueError, match="must be finite"):
        sync.set_coarse_offset(0, np.nan, 1)
    sync.set_coarse_offset(0, 0, 100)
    plan = sync.plan([0], 0, 1)
    with pytest.raises(ValueError, match="0 captures for 1"):
        sync.process(plan, [], [0])
    with pytest.raises(ValueError, match="its window asks for"):
        sync.process(plan, [np.zeros((2, 5))], [0])
    with pytest.raises(ValueError, match="has no frame"):
        burst(frame_format(), "data", 0, plan.corrections[0])
    with pytest.raises(ValueError, match="max_search_s is 0"):
        load_config("impaired", {"sync.max_search_s": 0})


def test_the_settings_are_the_keys_of_the_section_with_their_defaults():
    assert asdict(SyncSettings()) == Sync().model_dump() | {"shared_clock": False}

from dataclasses import asdict, replace
from itertools import pairwise

import numpy as np
import pytest

from dsp.impairments import NOMINAL_DBFS, ImpairedAir, RfImpairments, Waveform
from testbed.config import load_config

RATE, CARRIER = 2e6, 915e6
CLEAN = RfImpairments(0, 0, 0, 0, None, None, None, 150, 0, 0)
FLAT = np.ones((1, 1, 1), np.complex64)


def one_link(seed=3, **changes):
    return ImpairedAir(seed, 1, [1], RATE, CARRIER, replace(CLEAN, **changes))


def tone(frequency, count):
    return 10 ** (NOMINAL_DBFS / 20) * np.exp(2j * np.pi * frequency * np.arange(count))


def power_db(x):
    return 10 * np.log10(np.mean(np.abs(x) ** 2))


def test_ideal_radios_convolve_and_sum():
    rng = np.random.default_rng(0)
    air = ImpairedAir(0, 2, [1, 2], RATE, CARRIER, replace(CLEAN, path_loss_spread_db=20))
    taps = rng.normal(size=(5, 3, 2)) + 1j * rng.normal(size=(5, 3, 2))
    bursts = [Waveform(k, 100 + 50 * k, 0.1 * rng.normal(size=300)) for k in range(2)]
    expected = np.zeros((2, 600), complex)
    for b in bursts:
        for row in range(2):
            echo = np.convolve(b.samples, taps[:, 1 + row, b.device]) * air.path_gain[b.device]
            expected[row, b.first : b.first + 304] += echo
    np.testing.assert_allclose(air.capture(1, 0, 600, bursts, taps), expected, atol=1e-6)


@pytest.mark.parametrize("first", [0, 7_000_000_000])
def test_one_crystal_moves_carrier_and_sample_clock(first):
    air = one_link(crystal_ppm=25, start_delay_s=5e-3)
    sender, listener = air.device_clocks[0], air.radio_clocks[0]
    delay = first * (1 + listener.error) / (1 + sender.error) + sender.start_s * RATE
    counts = round(delay) + np.arange(100, 20_000)
    time_s = counts / RATE / (1 + listener.error)
    position = (time_s * (1 + sender.error) - sender.start_s) * RATE - first
    turns = 0.3 * position + CARRIER * (sender.error - listener.error) * time_s
    heard = air.capture(0, counts[0], len(counts), [Waveform(0, first, tone(0.3, 21_000))], FLAT)[0]
    expected = air.path_gain[0] * tone(0, 1) * np.exp(2j * np.pi * turns)
    assert abs(sender.error - listener.error) > 5e-6
    assert power_db(heard - expected) - power_db(expected) < -60


def test_wander_has_its_rms_and_the_count_is_its_integral():
    clock = one_link(wander_ppm=0.2).device_clocks[0]
    time_s = np.arange(0, 50_000, 0.5)
    error_ppm = clock.error_ppm(time_s)
    assert error_ppm.std() == pytest.approx(0.2, rel=0.1)
    gained = np.trapezoid(error_ppm[:201], time_s[:201]) * 1e-6 * RATE
    assert clock.count_at(100.0) - 100 * RATE == pytest.approx(gained, abs=0.01)
    np.testing.assert_allclose(clock.time_of(clock.count_at(time_s)), time_s, rtol=0, atol=1e-10)


def test_any_chunking_gives_the_same_samples():
    rng = np.random.default_rng(0)
    air = ImpairedAir(1, 3, [2, 2], RATE, CARRIER, RfImpairments(bits=None))
    taps = rng.normal(size=(4, 4, 3)) / 2
    bursts = [Waveform(k, 900, tone(0.1 * k, 12_000)) for k in range(3)]
    edges = [-12_000, -1, 0, 1, *range(700, 30_000, 1531), 30_000]
    pieces = [air.capture(1, a, b - a, bursts, taps) for a, b in pairwise(edges)]
    whole = air.capture(1, -12_000, 42_000, bursts, taps)
    np.testing.assert_allclose(np.hstack(pieces), whole, atol=1e-6)


def test_ideal_clocks_leave_everything_else_as_drawn():
    real, ideal = (
        ImpairedAir(5, 8, [2, 2], RATE, CARRIER, levels)
        for levels in (RfImpairments(), RfImpairments().with_ideal_clocks())
    )
    silence = (1, 0, 1000, [], np.ones((1, 4, 8)))
    np.testing.assert_array_equal(real.capture(*silence), ideal.capture(*silence))
    np.testing.assert_array_equal(real.path_gain, ideal.path_gain)
    assert 5 < np.ptp(20 * np.log10(real.path_gain)) < 20
    assert 0 < np.ptp(10 * np.log10(real.noise_power)) < 3
    assert {float(clock.count_at(2.0)) for clock in ideal.device_clocks} == {2 * RATE}


def test_snr_is_as_stated_and_gains_act_where_they_should():
    air = one_link(snr_db=20)
    sent = tone(0.1, 50_000)
    noise_db = power_db(air.capture(0, 0, 50_000, [], FLAT, gain_db=6))
    both_db = power_db(
        air.capture(0, 0, 50_000, [Waveform(0, 0, sent, gain_db=3)], FLAT, gain_db=6)
    )
    assert both_db - noise_db == pytest.approx(23, abs=0.1)


def test_phase_noise_of_both_ends_adds():
    heard = one_link(phase_noise_deg=2).capture(0, 0, 2**20, [Waveform(0, 0, tone(0, 2**20))], FLAT)
    assert np.degrees(np.angle(heard).std()) == pytest.approx(2 * np.sqrt(2), rel=0.05)


def test_image_and_dc_of_the_receiver():
    air = one_link(crystal_ppm=25, image_rejection_db=30, dc_offset_dbfs=-50)
    heard = air.capture(0, 100, 2**16, [Waveform(0, 0, tone(0.1, 70_000))], FLAT)[0]
    window = np.hanning(2**16)
    lines_db = 20 * np.log10(np.abs(np.fft.fft(heard * window)) / window.sum())
    peak = lines_db.argmax()
    assert lines_db[peak] - lines_db[-peak] == pytest.approx(30, abs=0.1)
    assert lines_db[0] == pytest.approx(-50, abs=0.1)


def test_converters_round_and_clip():
    heard = one_link(bits=12).capture(
        0, 0, 999, [Waveform(0, 0, tone(0.01, 999))], FLAT, gain_db=30
    )
    codes = heard.view(np.float32) * 2048
    np.testing.assert_array_equal(codes, np.rint(codes))
    assert (codes.min(), codes.max()) == (-2048, 2047)


def test_a_transceiver_hears_itself_without_offset():
    air = ImpairedAir(0, 1, [1], RATE, CARRIER, replace(CLEAN, crystal_ppm=25), {0: 0})
    heard = air.capture(0, 50, 9000, [Waveform(0, 0, tone(0, 10_000))], FLAT)
    assert np.abs(np.angle(heard)).max() < 1e-3


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="crystal_ppm is -1"):
        load_config("impaired", {"impairments.crystal_ppm": -1})
    with pytest.raises(ValueError, match="taps has shape"):
        one_link().capture(0, 0, 1, [], np.ones((1, 2, 1)))


def test_the_levels_have_the_defaults_of_their_keys():
    keys = load_config({}).impairments.model_dump() | {"snr_is_mean": False, "shared_clock": False}
    assert asdict(RfImpairments()).items() <= keys.items()

"""Each RF impairment has the level that its key states."""

from dataclasses import replace

import numpy as np
import pytest

from dsp.impairments import NOMINAL_DBFS, ImpairedAir, RfImpairments, Waveform
from dsp.probing import wideband

RATE, CARRIER = 2e6, 915e6
CLEAN = RfImpairments(0, 0, 0, 0, None, None, None, 150, 0, 0)
FLAT = np.ones((1, 1, 1), np.complex64)


def one_link(**changes):
    return ImpairedAir(3, 1, [1], RATE, CARRIER, replace(CLEAN, **changes))


def power_db(x):
    return 10 * np.log10(np.mean(np.abs(x) ** 2))


def test_a_carrier_leaks_at_its_crystals_offset_while_nothing_is_sent():
    air = one_link(carrier_leak_dbfs=-35, clock_errors_ppm=(-4, 16))
    heard = air.capture(0, 10**9, 20_000, [], FLAT)[0] / air.path_gain[0]
    assert power_db(heard) == pytest.approx(-35, abs=0.01)
    offset_hz = np.angle(np.vdot(heard[:-1], heard[1:])) * RATE / (2 * np.pi)
    assert offset_hz == pytest.approx(20e-6 * CARRIER, rel=1e-3)


@pytest.mark.parametrize(("level_dbfs", "loss_db"), [(-9, 1), (-35, 0)])
def test_the_amplifier_has_lost_one_decibel_at_its_compression_point(level_dbfs, loss_db):
    air = one_link(compression_dbfs=-9)
    heard = air.capture(0, 100, 500, [Waveform(0, 0, np.full(999, 10 ** (level_dbfs / 20)))], FLAT)
    assert power_db(heard / air.path_gain[0]) == pytest.approx(level_dbfs - loss_db, abs=0.01)


@pytest.mark.parametrize("tau_s", [0.01, 0.1, 2])
def test_a_crystal_has_its_allan_deviation(tau_s):
    clock = one_link(allan_deviation=2e-9).device_clocks[0]
    starts_s = np.random.default_rng(0).uniform(0, 1000, (4000, 1))
    rates = np.diff(clock.ahead_s(starts_s + tau_s * np.arange(3))) / tau_s
    assert np.sqrt(np.mean(np.diff(rates) ** 2) / 2) == pytest.approx(2e-9, rel=0.15)


def test_a_shared_clock_holds_the_phase_and_leaves_the_start_delays():
    air = one_link(shared_clock=True, crystal_ppm=25, wander_ppm=1, start_delay_s=1e-3)
    bursts = [Waveform(0, first, np.full(9000, 0.25)) for first in (0, 10**8)]
    early, late = (air.capture(0, each.first + 4000, 100, bursts, FLAT) for each in bursts)
    np.testing.assert_allclose(early, late, atol=1e-4)
    assert air.device_clocks[0].start_s > 0


@pytest.mark.parametrize("errors_ppm", [(-20, 25, 0), (100, -100, 99)])
@pytest.mark.parametrize("first", [0, 7_000_000_000])
def test_a_quick_capture_agrees_with_the_exact_one(errors_ppm, first):
    levels = replace(CLEAN, clock_errors_ppm=errors_ppm, start_delay_s=1e-3)
    air = ImpairedAir(0, 2, [2], RATE, CARRIER, levels)
    taps = np.random.default_rng(0).normal(size=(9, 2, 4)).view(complex)
    time_s = air.radio_clocks[0].time_of(first)
    starts = [round(float(clock.count_at(time_s))) + 500 for clock in air.device_clocks]
    bursts = [Waveform(k, start, wideband(k)) for k, start in enumerate(starts)]
    exact, quick = (air.capture(0, first, 30_000, bursts, taps, quick=q) for q in (False, True))
    assert power_db(exact) > NOMINAL_DBFS - 10
    assert power_db(quick - exact) < power_db(exact) - 50

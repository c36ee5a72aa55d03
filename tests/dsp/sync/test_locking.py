"""Ranging and tracking on a healthy bench, against the air's own clocks."""

from dataclasses import replace

import numpy as np
import pytest

RATE_HZ = 2e6
SPACING_HZ = RATE_HZ / 1024


def true_errors(loop, plan):
    """For each device: samples after the plan's start at radio 0, and Hz left of its offset."""
    reference = loop.air.radio_clocks[0]
    late, off_hz = [], []
    for number, correction in plan.corrections.items():
        clock = loop.air.device_clocks[number]
        time_s = clock.time_of(correction.start)
        late.append(reference.count_at(time_s) - plan.start)
        ratio = (1e6 + clock.error_ppm(time_s)) / (1e6 + reference.error_ppm(time_s))
        off_hz.append((ratio - 1) * loop.air.carrier_hz - correction.cfo_cycles * RATE_HZ)
    return np.array(late), np.array(off_hz)


def set_crystals(loop, devices_ppm, radios_ppm):
    for clocks, errors in (
        (loop.air.device_clocks, devices_ppm),
        (loop.air.radio_clocks, radios_ppm),
    ):
        clocks[:] = [replace(c, error=e * 1e-6) for c, e in zip(clocks, errors, strict=True)]


@pytest.mark.parametrize("seed", range(3))
def test_delay_and_frequency_match_the_true_clocks(make_loop, seed):
    loop = make_loop(seed=seed, taps=1)
    for _ in range(3):
        late, off_hz = true_errors(loop, loop.round().plans[-1])
        assert late == pytest.approx(15.5, abs=0.25)  # the middle of the window of 32 taps
        assert off_hz == pytest.approx(0, abs=2)
    reference = loop.air.radio_clocks[0]
    time_s = reference.time_of(loop.now)
    for device, clock in enumerate(loop.air.device_clocks):
        true_ppm = clock.error_ppm(time_s) - reference.error_ppm(time_s)
        assert loop.sync.clock_ppm(device) == pytest.approx(true_ppm, abs=0.005)


def test_echoes_are_centred_in_the_pilot_window(make_loop):
    loop = make_loop(taps=24)
    outcome = loop.round()
    assert true_errors(loop, outcome.plans[-1])[0] == pytest.approx(15.5 - 11.5, abs=2)
    assert outcome.worst_db < -22


@pytest.mark.parametrize("subcarriers", [(1, -1, 0), (23, -23, 11.5)])
def test_offsets_of_whole_subcarriers_are_not_mistaken_for_none(make_loop, subcarriers):
    loop = make_loop(wander_ppm=0)
    set_crystals(loop, np.array(subcarriers) * SPACING_HZ / 915, [0, -2 * SPACING_HZ / 915])
    outcome = loop.round()
    found = [c.cfo_cycles * 1024 for c in outcome.plans[-1].corrections.values()]
    assert found == pytest.approx(subcarriers, abs=0.002)
    assert outcome.worst_db < -22


def test_the_furthest_crystals_at_the_highest_carrier_in_the_longest_frame(make_loop):
    loop = make_loop(2, carrier_hz=5.8e9, symbols=32, numerology=(1024, 64, 660, 32))
    set_crystals(loop, [25, -25], [-25, 25])
    outcome = loop.round()
    assert outcome.heard == [0, 1]
    assert outcome.worst_db < -22


def test_free_clocks_cost_little_and_no_corrections_cost_everything(make_loop):
    def nmse_db(**options):
        loop = make_loop(**options)
        return np.mean([loop.round().nmse_db for _ in range(2)])

    ideal_db = nmse_db(ideal=True, settings={"correct": False})
    assert ideal_db < -25
    assert nmse_db() < ideal_db + 1
    assert nmse_db(settings={"correct": False}) > 0


def test_a_warming_crystal_is_followed_across_the_scheduling_lead(make_loop):
    loop = make_loop(symbols=20, wander_ppm=0.5)
    loop.latency = round(0.3 * RATE_HZ)
    loop.round()
    for _ in range(3):
        outcome = loop.round()
        assert outcome.kinds == "sd"
        # The last measured frequency alone would be off by 7 Hz or so.
        assert true_errors(loop, outcome.plans[-1])[1] == pytest.approx(0, abs=2)


@pytest.mark.parametrize("pause_s", [20, 3600])
def test_a_long_pause_costs_no_round(make_loop, pause_s):
    loop = make_loop(2, (2, 1), pause_s=pause_s)
    first, second = loop.round(), loop.round()
    assert second.heard == [0, 1]
    assert second.results[-1].antennas == [0, 1, 2]
    assert second.nmse_db < first.nmse_db + 3


def test_further_frames_need_a_sounding_only_when_corrections_are_old(make_loop):
    loop = make_loop(2, (2,))
    loop.round()
    outcome = loop.begin()
    for wait_s in (0, 0.4, 0.4, 0.6):
        loop.now += round(wait_s * RATE_HZ)
        loop.frame(outcome, loop.devices)
    assert outcome.kinds == "sd" + "d" + "d" + "sd"


def test_devices_take_turns_on_one_transmitter(make_loop):
    loop = make_loop(5, (4,), transmitters=1)
    outcome = loop.begin()
    # One cable would give all five the same channel, which no receiver could take apart.
    turns = []
    for device in loop.devices:
        loop.channel = np.roll(loop.channel, 1, axis=1) * np.exp(1j * device)
        turns.append(loop.frame(outcome, {0: device}))
    assert outcome.kinds.count("r") == 1
    assert outcome.kinds.count("d") == 5
    assert [turn.found for turn in turns] == [[0]] * 5
    loop.decode(outcome, sum(turn.samples for turn in turns), loop.devices)
    assert outcome.nmse_db < -10


def test_a_frame_without_data_symbols(make_loop):
    loop = make_loop(symbols=0)
    for _ in range(2):
        result = loop.frame(loop.begin(), loop.devices)
        assert result.found == [0, 1, 2]
        assert result.samples.shape == (4, loop.format.length(0))


def test_one_device_on_one_fading_antenna(make_loop):
    loop = make_loop(1, (1,), taps=1)
    outcomes = [loop.round() for _ in range(8)]
    assert [outcome.kinds for outcome in outcomes[1:]] == ["sd"] * 7
    assert np.median([outcome.nmse_db for outcome in outcomes]) < -20


def test_lock_holds_with_more_noise_than_signal(make_loop):
    faint = {"snr_db": -3, "path_loss_spread_db": 0}
    free, ideal = make_loop(**faint), make_loop(ideal=True, settings={"correct": False}, **faint)
    for _ in range(3):
        outcome = free.round()
        assert outcome.heard == [0, 1, 2]
        assert outcome.nmse_db < ideal.round().nmse_db + 1


def test_more_devices_than_one_pilot_symbol_holds(make_loop):
    loop = make_loop(32, (12,), uncertainty_s=2e-4, start_delay_s=2e-4)
    outcome = loop.round()
    assert loop.format.pilots.block_length == 3
    assert outcome.heard == loop.devices
    assert outcome.nmse_db < -22


@pytest.mark.parametrize("numerology", [(64, 16, 52, 12), (1024, 32, 800, 16)])
def test_other_numerologies(make_loop, numerology):
    assert make_loop(numerology=numerology, taps=3).round().worst_db < -20

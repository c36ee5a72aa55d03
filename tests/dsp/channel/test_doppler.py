import numpy as np
import pytest
from scipy import special, stats

from dsp.channel import Fading, Profile


def moving(doppler, antennas=8, devices=500, profile=None, **settings):
    profile = profile or Profile.uniform(3)
    return Fading(profile, antennas, devices, seed=1, doppler_per_round=doppler, **settings)


@pytest.mark.parametrize("first", [1, 999_000])
@pytest.mark.parametrize("rounds", [0.3, 1, 2, 4, 6, 11, 300])
def test_rounds_correlate_as_clarke_says(first, rounds):
    fading = moving(0.1)
    now, before = fading.draw(first), fading.draw(first, earlier=rounds)
    correlation = np.vdot(now, before) / np.vdot(now, now)
    assert correlation == pytest.approx(special.j0(2 * np.pi * 0.1 * rounds), abs=0.03)


def test_a_moving_path_is_rayleigh_and_independent_of_the_others():
    taps = moving(0.1).draw(77) * np.sqrt(3)
    assert stats.kstest(np.abs(taps).ravel() ** 2, stats.expon.cdf).statistic < 0.02
    links = taps.reshape(24, -1)
    assert np.abs(links @ links.conj().T / 500 - np.eye(24)).max() < 0.18


def test_every_link_fades_and_has_unit_power_over_time():
    fading = moving(0.37, 2, 3, Profile.uniform(1))
    powers = np.abs([fading.draw(round) for round in range(1000)]) ** 2
    np.testing.assert_allclose(powers.mean(axis=0), 1, atol=0.12)
    np.testing.assert_allclose(np.mean(powers < 0.1, axis=0), 1 - np.exp(-0.1), atol=0.04)


def test_a_round_depends_neither_on_earlier_draws_nor_on_later_devices():
    fading = moving(0.05, devices=5)
    in_order = [fading.draw(round) for round in (1, 2, 3)]
    np.testing.assert_array_equal(moving(0.05, devices=2).draw(3), in_order[2][:, :, :2])


def test_without_movement_the_channel_holds_still():
    fading = moving(0.0, devices=4, profile=Profile.tdl("D", 1.0))
    np.testing.assert_array_equal(fading.draw(1), fading.draw(50))


def test_a_line_of_sight_turns_steadily_and_no_faster_than_the_doppler_frequency():
    fading = moving(0.1, 1, 300, Profile.uniform(1).with_k_factor(100))
    turns = np.diff(np.unwrap(np.angle([fading.draw(n) for n in range(3)]), axis=0), axis=0)
    np.testing.assert_allclose(turns[0], turns[1], atol=1e-3)
    assert np.abs(turns).max() / (2 * np.pi) == pytest.approx(0.1, rel=0.01)


def test_antennas_keep_their_correlation_while_moving():
    h = moving(0.1, 3, 2000, correlation=0.7).draw(5).transpose(1, 0, 2).reshape(3, -1)
    np.testing.assert_allclose((h @ h.conj().T)[0] / 2000, [1, 0.7, 0.49], atol=0.05)

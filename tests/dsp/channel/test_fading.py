import numpy as np
import pytest
from scipy import stats

from dsp.channel import Fading, Profile
from dsp.channel.delays import to_taps


def test_the_papers_taps_are_independent_complex_normals_of_power_one_tenth():
    fading = Fading(Profile.uniform(10), antennas=40, devices=100, seed=0)
    taps = fading.draw(1)
    assert (taps.shape, taps.dtype) == ((10, 40, 100), np.complex64)
    rows = np.concatenate([taps, fading.draw(2)]).reshape(20, -1)
    np.testing.assert_allclose(rows @ rows.conj().T / 4000, 0.1 * np.eye(20), atol=0.006)
    np.testing.assert_allclose(rows @ rows.T / 4000, 0, atol=0.007)
    assert stats.kstest(np.abs(taps).ravel() ** 2, stats.expon(scale=0.1).cdf).pvalue > 0.01


def test_a_channel_depends_on_seed_and_round_but_not_on_later_devices():
    few, many, other = (Fading(Profile.uniform(3), 4, k, s) for k, s in ((2, 0), (9, 0), (2, 1)))
    many.draw(1)
    np.testing.assert_array_equal(few.draw(5), many.draw(5)[:, :, :2])
    assert not np.allclose(few.draw(5), other.draw(5))


@pytest.mark.parametrize(
    ("profile", "powers"),
    [
        (Profile.exponential(4, 1 / np.log(2)), np.array([8, 4, 2, 1]) / 15),
        (Profile.from_powers([30, 10], [0, 1.5e-6 * 2e6]), [0.75, 0, 0, 0.25]),
    ],
)
def test_taps_have_the_profiles_powers(profile, powers):
    taps = Fading(profile, 50, 200, seed=0).draw(1)
    np.testing.assert_allclose(np.mean(np.abs(taps) ** 2, axis=(1, 2)), powers, rtol=0.04)


def test_a_rician_magnitude_follows_rices_distribution():
    k = 10**0.6
    taps = Fading(Profile.uniform(1).with_k_factor(6), 4, 2000, seed=0).draw(1)
    rice = stats.rice(np.sqrt(2 * k), scale=np.sqrt(0.5 / (k + 1)))
    assert stats.kstest(np.abs(taps).ravel(), rice.cdf).pvalue > 0.01


def test_a_line_of_sight_is_a_plane_wave_from_a_fixed_direction():
    fading = Fading(Profile.uniform(1).with_k_factor(100), 6, 50, seed=0)
    first, second = (np.angle(h[1:] / h[:-1]) for h in (fading.draw(1)[0], fading.draw(2)[0]))
    np.testing.assert_allclose(first, np.tile(second[0], (5, 1)), atol=1e-3)
    assert 2 < np.abs(first).max() <= np.pi * np.sin(np.pi / 3)


def test_antennas_have_the_exponential_correlation():
    h = Fading(Profile.uniform(1), 5, 20_000, seed=0, correlation=0.7).draw(1)[0]
    expected = 0.7 ** np.abs(np.subtract.outer(range(5), range(5)))
    np.testing.assert_allclose(h @ h.conj().T / 20_000, expected, atol=0.03)


@pytest.mark.parametrize(
    ("letter", "paths", "first_tap_k_db"),
    [("A", 23, None), ("B", 23, None), ("C", 24, None), ("D", 13, 13.3), ("E", 14, 22.0)],
)
def test_tdl_tables_have_the_spread_and_k_factor_that_3gpp_states(letter, paths, first_tap_k_db):
    profile = Profile.tdl(letter, 2.5)
    powers = np.append(profile.powers, profile.line_of_sight)
    delays = np.append(profile.delays_samples, 0)
    assert (len(profile.powers), powers.sum()) == (paths, pytest.approx(1))
    assert np.sqrt(powers @ delays**2 - (powers @ delays) ** 2) == pytest.approx(2.5, rel=0.01)
    k = 0 if first_tap_k_db is None else 10 ** (first_tap_k_db / 10)
    assert profile.line_of_sight / profile.powers[0] == pytest.approx(k)


def test_a_tdl_channel_has_the_frequency_correlation_of_its_paths():
    profile, shifts = Profile.tdl("C", 1.5), np.array([0, 0.03, 0.1, 0.2])
    taps = Fading(profile, 20, 500, seed=0).draw(1).reshape(profile.taps, -1)
    h = np.exp(-2j * np.pi * np.outer(shifts, np.arange(len(taps)) - 3)) @ taps
    expected = np.exp(-2j * np.pi * np.outer(shifts, profile.delays_samples)) @ profile.powers
    np.testing.assert_allclose(h @ h[0].conj() / h.shape[1], expected, atol=0.09)
    assert np.sum(np.abs(taps) ** 2, axis=0).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("delay", [0.01, 0.25, 0.5, 2.77])
def test_a_fractional_delay_is_ideal_within_the_band(delay):
    taps, f = to_taps(np.ones(1), np.array([delay])), np.linspace(-0.35, 0.35, 99)
    response = np.exp(-2j * np.pi * np.outer(f, np.arange(len(taps)))) @ taps
    assert np.abs(response - np.exp(-2j * np.pi * f * (delay + 3))).max() < 10 ** (-19 / 20)


@pytest.mark.parametrize(
    "arguments", [([0, 0],), ([1, -1],), ([np.nan],), ([1, 1], [0]), ([1], [-1]), ([1], [np.inf])]
)
def test_an_impossible_profile_is_refused(arguments):
    with pytest.raises(ValueError, match=r"powers|delays"):
        Profile.from_powers(*arguments)


@pytest.mark.parametrize("k_factor_db", [-10, 0, 9, 20])
@pytest.mark.parametrize("letter", "ADE")
def test_a_tdl_keeps_its_delay_spread_at_any_k_factor(letter, k_factor_db):
    profile = Profile.tdl(letter, 2.5, k_factor_db)
    powers = np.append(profile.powers, profile.line_of_sight)
    delays = np.append(profile.delays_samples, 0)
    assert np.sqrt(powers @ delays**2 - (powers @ delays) ** 2) == pytest.approx(2.5)
    assert profile.line_of_sight / profile.powers.sum() == pytest.approx(10 ** (k_factor_db / 10))


def test_a_line_of_sight_comes_first_however_the_paths_are_listed():
    profile = Profile.from_powers([1, 1], [3, 0]).with_k_factor(60)
    np.testing.assert_allclose(np.abs(Fading(profile, 2, 2, seed=0).draw(1)[0]), 1, atol=0.01)

import numpy as np
import pytest

from dsp.resample import REACH, interpolate, resample


def tones(positions, edge):
    rng = np.random.default_rng(1)
    frequencies = np.r_[-edge, edge, rng.uniform(-edge, edge, 30)]
    return np.exp(2j * np.pi * (np.outer(positions, frequencies) + rng.random(32))).sum(axis=1)


@pytest.mark.parametrize(("start", "ratio"), [(0.5, 1.0), (-3.27, 1 + 5e-5), (7.9, 1 - 2e-3)])
def test_matches_the_continuous_signal(start, ratio):
    n = np.arange(6000)
    inner = slice(40, -40)
    exact = tones(start + ratio * n, 0.42)[inner]
    error = resample(tones(n, 0.42), start, ratio)[inner] - exact
    assert np.linalg.norm(error) < 10 ** (-65 / 20) * np.linalg.norm(exact)


def test_a_whole_delay_moves_the_samples_and_pads_with_zeros():
    x = tones(np.arange(100), 0.5)
    expected = np.r_[np.zeros(50), x, np.zeros(50)]
    np.testing.assert_allclose(resample(x, -50, count=200), expected, atol=1e-4)
    assert not interpolate(x, np.array([-1e9, -REACH - 0.5, 99.5 + REACH, 1e9])).any()


def test_rows_and_pieces_are_independent():
    x = tones(np.arange(6000), 0.4).reshape(2, 3000)
    whole = resample(x, 0.3, 1.0001)
    piece = resample(x[1], 0.3 + 1234 * 1.0001, 1.0001, 7)
    np.testing.assert_allclose(whole[1, 1234:1241], piece, atol=1e-4)


@pytest.mark.parametrize(("start", "ratio"), [(np.nan, 1.0), (0.0, 0.0), (0.0, np.nan)])
def test_refuses_meaningless_clocks(start, ratio):
    with pytest.raises(ValueError, match="ratio"):
        resample(np.ones(4), start, ratio)

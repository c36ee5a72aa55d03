import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp.convolve import mix, superpose
from dsp.ofdm import Ofdm, centred_subcarriers
from dsp.seeds import complex_normal, stream


@st.composite
def numerologies(draw):
    size = draw(st.sampled_from([16, 60, 64, 75]))
    indices = st.integers(-(size // 2), (size - 1) // 2)
    chosen = draw(st.none() | st.lists(indices, min_size=1, unique=True).map(tuple))
    return Ofdm(size, draw(st.integers(0, 16)), chosen)


@given(numerologies(), st.integers(0, 4))
def test_round_trip(ofdm, symbols):
    grid = complex_normal(stream(0, "grid"), (2, symbols, ofdm.used), 1)
    np.testing.assert_allclose(ofdm.demodulate(ofdm.modulate(grid)), grid, atol=1e-5)


def test_a_subcarrier_is_a_tone_that_runs_through_the_prefix():
    samples = Ofdm(64, 8, (-5,)).modulate(np.ones((1, 1)))
    np.testing.assert_allclose(samples, np.exp(-2j * np.pi * 5 * np.arange(-8, 64) / 64) / 8, 1e-5)


@given(numerologies())
def test_time_domain_path_equals_the_subcarrier_equation(ofdm):
    rng = stream(1, "test")
    taps = complex_normal(rng, (min(ofdm.prefix + 1, ofdm.fft_size), 3, 4), 0.1)
    x = rng.normal(size=(4, 20, ofdm.used)).astype("f4")
    heard = superpose(ofdm.modulate(x), taps)[:, : 20 * ofdm.symbol_length]
    h = np.fft.fft(taps, ofdm.fft_size, axis=0)[ofdm.bins]
    expected = np.einsum("nmk,ksn->msn", h, x)
    np.testing.assert_allclose(ofdm.demodulate(heard), expected, atol=1e-4)
    np.testing.assert_allclose(mix(x, ofdm.response(taps)), expected, atol=1e-4)


def test_superpose_is_a_sum_of_convolutions():
    rng = stream(2, "test")
    samples, taps = complex_normal(rng, (3, 2500), 1), complex_normal(rng, (7, 2, 3), 1)
    expected = [sum(np.convolve(samples[k], taps[:, m, k]) for k in range(3)) for m in range(2)]
    np.testing.assert_allclose(superpose(samples, taps), expected, atol=1e-4)


def test_centred_map_leaves_dc_empty():
    assert centred_subcarriers(5) == (-2, -1, 1, 2, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((64, 65), "prefix is 65"), ((64, 8, (32,)), "subcarrier 32"), ((64, 8, (1, 1)), "repeats")],
)
def test_bad_numerology(arguments, message):
    with pytest.raises(ValueError, match=message):
        Ofdm(*arguments)

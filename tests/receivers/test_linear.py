import numpy as np
import pytest
from numpy.testing import assert_allclose

from receivers import lmmse, mrc
from receivers.reference import real_model

SIZES = [(1, 1), (1, 5), (10, 1), (16, 8), (17, 8), (37, 30), (75, 25), (230, 120)]


@pytest.mark.parametrize(("devices", "antennas"), SIZES)
def test_lmmse_is_the_formula(sparse_frame, devices, antennas):
    _, y, h = sparse_frame(devices, antennas, symbols=19, subcarriers=3, active=1)
    real_y, real_h = real_model(y, h)
    filters = real_h.mT @ np.linalg.inv(real_h @ real_h.mT + 0.35 * np.eye(2 * antennas))
    assert_allclose(lmmse(y, h, 0.7), np.einsum("nkm,snm->snk", filters, real_y), atol=1e-3)


@pytest.mark.parametrize(("devices", "antennas"), [(1, 1), (8, 8), (40, 8)])
def test_lmmse_without_noise_is_the_pseudo_inverse(sparse_frame, devices, antennas):
    _, y, h = sparse_frame(devices, antennas, 0, active=1)
    real_y, real_h = real_model(y, h)
    expected = np.einsum("nkm,snm->snk", np.linalg.pinv(real_h), real_y)
    assert_allclose(lmmse(y, h, 0), expected, atol=1e-3)


@pytest.mark.parametrize(("devices", "antennas"), [(6, 4), (12, 4), (8, 4), (40, 25)])
@pytest.mark.parametrize("noise_var", [0, 1e-6])
@pytest.mark.parametrize("turned", [False, True])
def test_so_it_is_on_a_channel_of_low_rank(devices, antennas, noise_var, turned):
    rng = np.random.default_rng(0)
    real = rng.normal(size=(32, antennas, devices))
    h = real * np.exp(1j * turned * rng.uniform(0, 6, (32, antennas, 1)))
    x = rng.normal(size=(5, 32, devices))
    expected = np.einsum("nkj,snj->snk", np.linalg.pinv(real) @ real, x)
    assert_allclose(lmmse(np.einsum("nmk,snk->snm", h, x), h, noise_var), expected, atol=1e-3)


@pytest.mark.parametrize(("devices", "antennas"), SIZES)
def test_mrc_is_the_formula(sparse_frame, devices, antennas):
    _, y, h = sparse_frame(devices, antennas, symbols=19, subcarriers=3, active=1)
    expected = np.einsum("nmk,snm->snk", h.conj(), y).real / np.sum(np.abs(h) ** 2, axis=1)
    assert_allclose(mrc(y, h, 0.7), expected, atol=1e-4)

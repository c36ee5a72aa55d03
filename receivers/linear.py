"""The linear receivers."""

import math

import numpy as np

from receivers.errors import lmmse_error, mrc_error
from receivers.kernels import filters
from receivers.kernels.threads import decode
from receivers.reference import real_model
from receivers.side import declares, shaped


# The recovered power is 1 less the error.
@declares(dense=True, compiled=True, power_range=(1 / 3, math.inf), expected_error=lmmse_error)
def lmmse(y: np.ndarray, h: np.ndarray, noise_var: float) -> np.ndarray:
    """x̂ = Hᵀ(HHᵀ + sI)⁻¹y in the real domain, with s = noise_var / 2, for symbols of unit power.

    y: complex (symbols, subcarriers, antennas). h: complex (subcarriers, antennas, devices).
    noise_var: complex noise power per antenna. Returns float32 (symbols, subcarriers, devices).
    """
    y, h, noise_var = shaped(y, h, noise_var)
    x = decode(filters.equalise, filters.scratch, y, h, noise_var / 2)
    if (singular := np.isnan(x[:1, :, :1]).any(axis=(0, 2))).any():
        x[:, singular] = _by_singular_values(y[:, singular], h[singular], noise_var / 2)
    return x


# The recovered power is 1 plus the error.
@declares(dense=True, compiled=True, power_range=(0.0, 3.0), expected_error=mrc_error)
def mrc(y: np.ndarray, h: np.ndarray, noise_var: float) -> np.ndarray:
    """Maximum-ratio combining, x̂_k = h_kᵀy / ‖h_k‖², with the arguments and result of `lmmse`."""
    y, h, _ = shaped(y, h, noise_var)
    return decode(filters.match, filters.scratch, y, h)


def _by_singular_values(y: np.ndarray, h: np.ndarray, s: float) -> np.ndarray:
    """`lmmse` in float64, for a channel of low rank, such as a real one, with next to no noise."""
    real_y, real_h = real_model(y.astype(complex), h.astype(complex))
    left, values, right = np.linalg.svd(real_h, full_matrices=False)
    above_rounding = values > 1e-6 * values[:, :1]
    gains = np.divide(values, values**2 + s, out=np.zeros_like(values), where=above_rounding)
    return (real_y.swapaxes(0, 1) @ (left * gains[:, None]) @ right).swapaxes(0, 1)

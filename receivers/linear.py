"""The linear receivers."""

import numpy as np

from receivers.arguments import shaped
from receivers.kernels import filters
from receivers.kernels.threads import decode


def lmmse(y: np.ndarray, h: np.ndarray, noise_var: float) -> np.ndarray:
    """x̂ = Hᵀ(HHᵀ + sI)⁻¹y in the real domain, with s = noise_var / 2, for symbols of unit power.

    y: complex (symbols, subcarriers, antennas). h: complex (subcarriers, antennas, devices).
    noise_var: complex noise power per antenna. Returns float32 (symbols, subcarriers, devices).
    """
    y, h, noise_var = shaped(y, h, noise_var)
    return decode(filters.equalise, filters.scratch, y, h, noise_var / 2)


def mrc(y: np.ndarray, h: np.ndarray, noise_var: float) -> np.ndarray:
    """Maximum-ratio combining, x̂_k = h_kᵀy / ‖h_k‖², with the arguments and result of `lmmse`."""
    y, h, _ = shaped(y, h, noise_var)
    return decode(filters.match, filters.scratch, y, h)

"""Telling apart a few devices that share resources, each with complex symbols of equal power."""

import numpy as np


def lmmse_filters(h: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W = (HᴴN⁻¹H + I)⁻¹HᴴN⁻¹ for symbols of unit power, and the diagonal of WH.

    h: (subcarriers, antennas, devices). noise: (antennas,).
    Returns (subcarriers, devices, antennas), and each device's gain (subcarriers, devices).
    """
    h = h.astype(np.complex128)
    noise = np.maximum(noise, 1e-10 * np.square(np.abs(h)).mean() + 1e-300)
    matched = h.conj().transpose(0, 2, 1) / noise
    filters = np.linalg.solve(matched @ h + np.eye(h.shape[2]), matched)
    return filters.astype(np.complex64), np.einsum("nkm,nmk->nk", filters, h).real

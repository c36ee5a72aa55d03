"""The linear receivers."""

import numpy as np

from receivers.arguments import checked


def _real(y: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    y = y.transpose(1, 0, 2)
    return np.concatenate([y.real, y.imag], axis=2), np.concatenate([h.real, h.imag], axis=1)


def mrc(y: np.ndarray, h: np.ndarray, noise_var: float) -> np.ndarray:
    """Maximum-ratio combining: x̂_k = h_kᵀy / ‖h_k‖²."""
    y, h, _ = checked(y, h, noise_var)
    y, h = _real(y, h)
    gain = np.square(h).sum(axis=1, keepdims=True)
    return np.ascontiguousarray((y @ h / np.where(gain > 0, gain, np.inf)).transpose(1, 0, 2))


def lmmse(y: np.ndarray, h: np.ndarray, noise_var: float) -> np.ndarray:
    """x̂ = Hᵀ(HHᵀ + sI)⁻¹y, for symbols of unit power."""
    y, h, noise_var = checked(y, h, noise_var)
    y, h = _real(y, h)
    ht = h.transpose(0, 2, 1)
    tall = h.shape[1] >= h.shape[2]
    gram = ht @ h if tall else h @ ht
    diagonal = np.einsum("nii->ni", gram)
    diagonal += np.maximum(noise_var / 2, 1e-6 * diagonal.max(axis=1, keepdims=True) + 1e-36)
    if tall:
        x = np.linalg.solve(gram, (y @ h).transpose(0, 2, 1)).transpose(2, 0, 1)
    else:
        x = (ht @ np.linalg.solve(gram, y.transpose(0, 2, 1))).transpose(2, 0, 1)
    return np.ascontiguousarray(x)

"""The server's average of the devices' gradients."""

from collections.abc import Sequence

import numpy as np

_STRIP = 1 << 16  # entries summed at a time, so that the float64 sum stays small and in cache


def weighted_mean(gradients: np.ndarray, weights: Sequence[float] | np.ndarray) -> np.ndarray:
    """Σ w_k g_k / Σ w_k as float32. gradients: (devices, entries). weights: (devices,).

    The sum runs in float64 in the order of the rows, so it does not depend on BLAS or threads.
    """
    gradients = np.asarray(gradients)
    shares = np.asarray(weights, np.float64)
    if gradients.ndim != 2 or shares.shape != gradients.shape[:1]:
        raise ValueError(
            f"gradients have shape {gradients.shape} and weights {shares.shape}; "
            "give (devices, entries) and one weight for each device"
        )
    if not (np.isfinite(shares).all() and (shares >= 0).all() and shares.sum() > 0):
        raise ValueError(f"weights are {shares}; they must be finite, 0 or more, and not all 0")
    shares = shares / shares.sum()
    mean = np.empty(gradients.shape[1], np.float32)
    for start in range(0, len(mean), _STRIP):
        strip = gradients[:, start : start + _STRIP]
        mean[start : start + _STRIP] = np.einsum("k,kn->n", shares, strip)
    return mean

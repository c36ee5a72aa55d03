"""The checks that every receiver makes on `(y, h, noise_var)`."""

import math

import numpy as np


def checked(y: np.ndarray, h: np.ndarray, noise_var: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The arguments as contiguous complex64 arrays and a float, or a ValueError."""
    y, h = np.ascontiguousarray(y, np.complex64), np.ascontiguousarray(h, np.complex64)
    if y.ndim != 3 or h.ndim != 3 or y.shape[1:] != h.shape[:2]:
        raise ValueError(
            f"y has shape {y.shape} and h {h.shape}; they must be "
            "(symbols, subcarriers, antennas) and (subcarriers, antennas, devices)"
        )
    if not (math.isfinite(noise_var) and noise_var >= 0):
        raise ValueError(f"noise_var is {noise_var}; it must be a finite power, 0 or more")
    for name, values in ("y", y), ("h", h):
        if not np.isfinite(values.view(np.float32)).all():
            raise ValueError(f"{name} holds NaN or infinity; every entry must be finite")
    return y, h, float(noise_var)

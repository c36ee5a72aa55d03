"""The checks that every receiver makes on `(y, h, noise_var)`."""

import math

import numpy as np


def checked(y: np.ndarray, h: np.ndarray, noise_var: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The arguments as contiguous, finite complex64 arrays and a float, or a ValueError."""
    y, h, noise_var = shaped(y, h, noise_var)
    check_finite(y, h)
    return y, h, noise_var


def shaped(y: np.ndarray, h: np.ndarray, noise_var: float) -> tuple[np.ndarray, np.ndarray, float]:
    """`checked` without reading the entries, for kernels that notice bad ones as they go."""
    y, h = np.ascontiguousarray(y, np.complex64), np.ascontiguousarray(h, np.complex64)
    if y.ndim != 3 or h.ndim != 3 or y.shape[1:] != h.shape[:2]:
        raise ValueError(
            f"y has shape {y.shape} and h {h.shape}; they must be "
            "(symbols, subcarriers, antennas) and (subcarriers, antennas, devices)"
        )
    power = np.asarray(noise_var)
    if power.ndim or power.dtype.kind not in "fiu":
        raise ValueError(
            f"noise_var is {noise_var!r}; it must be one real number (if the antennas' noise "
            "differs, scale y and h so that it does not)"
        )
    if not 0 <= power < math.inf:
        raise ValueError(f"noise_var is {noise_var}; it must be a finite power, 0 or more")
    return y, h, float(power)


def check_finite(y: np.ndarray, h: np.ndarray) -> None:
    """A ValueError if one of these complex64 arrays holds NaN or infinity."""
    for name, values in ("y", y), ("h", h):
        if not np.isfinite(values.view(np.float32)).all():
            raise ValueError(f"{name} holds NaN or infinity; every entry must be finite")

"""One subcarrier's real matrices: H, a batch of observations, and their products.

Rows 2m and 2m + 1 are antenna m's real and imaginary parts, as they lie in a complex array.
"""

import numpy as np

from receivers.kernels.compiling import part
from receivers.kernels.emit import LANES
from receivers.kernels.vectors import LINE, multiply_tile, prefetch, scale, split, transpose_tile

BATCH = 16  # symbols that are correlated together
ZERO, ONE = np.float32(0), np.float32(1)


@part
def load_channel(columns: np.ndarray, gains: np.ndarray, h: np.ndarray) -> bool:
    """H from h, (antennas, 2·devices) floats, and each ‖h_k‖². False if one is not finite."""
    devices = h.shape[1] // 2
    whole = devices // LANES * LANES  # h is not padded
    for k in range(devices):
        gains[k] = 0
    for m in range(len(h)):
        real, imag, pairs = columns[2 * m], columns[2 * m + 1], h[m]
        split(real, imag, pairs, gains, whole)
        for k in range(whole, devices):
            real[k], imag[k] = pairs[2 * k], pairs[2 * k + 1]
            gains[k] += real[k] * real[k] + imag[k] * imag[k]
    return _finite(gains, devices)


@part
def normalise(columns: np.ndarray, gains: np.ndarray, depth: int, devices: int) -> None:
    """Give H's columns unit length, and turn each gain into 1/‖h_k‖. Zero columns get 0."""
    for k in range(devices):
        gains[k] = ONE / np.sqrt(gains[k]) if gains[k] > 0 else ZERO
    for m in range(depth):
        scale(columns[m], gains, devices)


@part
def load_symbols(heard: np.ndarray, energies: np.ndarray, y: np.ndarray) -> bool:
    """Y from y, (symbols, 2·antennas) floats, and each ‖y‖². False if one is not finite."""
    for t in range(len(y)):
        energy = ZERO
        for m in range(y.shape[1]):
            heard[m, t] = y[t, m]
            energy += y[t, m] * y[t, m]
        energies[t] = energy
    return _finite(energies, len(y))


@part
def multiply(
    out: np.ndarray, a: np.ndarray, b: np.ndarray, depth: int, rows: int, columns: int
) -> None:
    """out[:rows, :columns] = a[:depth, :rows].T @ b[:depth, :columns]."""
    for top in range(0, rows, LANES):
        for left in range(0, columns, LANES):
            multiply_tile(out, a, b, depth, top, left, rows)


@part
def gram_matrix(out: np.ndarray, a: np.ndarray, depth: int, size: int, coming: np.ndarray) -> None:
    """out[:size, :size] = a[:depth, :size].T @ a[:depth, :size], of which half is computed.

    The memory bus is idle meanwhile, so `coming`, the next subcarrier's h, is fetched.
    """
    tiles = (size + LANES - 1) // LANES
    share, fetched = coming.size // (tiles * (tiles + 1) // 2), 0
    for top in range(0, size, LANES):
        for left in range(0, top + 1, LANES):
            for index in range(fetched, fetched + share, LINE):
                prefetch(coming, index)
            fetched += share
            multiply_tile(out, a, a, depth, top, left, size)
            if left < top:
                transpose_tile(out, out, top, left)


@part
def _finite(values: np.ndarray, count: int) -> bool:
    finite = True
    for i in range(count):
        finite &= values[i] < np.inf
    return finite

"""One subcarrier's real matrices: H, a batch of observations, and their products.

Rows 2m and 2m + 1 are antenna m's real and imaginary parts, as they lie in a complex array.
"""

from typing import NamedTuple

import numpy as np

from receivers.kernels.compiling import part
from receivers.kernels.emit import LANES
from receivers.kernels.vectors import (
    LINE,
    copy,
    multiply_tile,
    padded,
    prefetch,
    scale,
    split,
    transpose_tile,
)

BATCH = 16  # symbols that are correlated together
ZERO, ONE, TINY = np.float32(0), np.float32(1), np.float32(1e-36)


class Loaded(NamedTuple):
    """The subcarrier and the batch of its symbols that a thread is working on."""

    columns: np.ndarray  # H
    gains: np.ndarray  # ‖h_k‖², or 1/‖h_k‖ if the columns were given unit length
    symbols: np.ndarray  # Yᵀ
    heard: np.ndarray  # Y
    energies: np.ndarray  # ‖y‖²


def room(antennas: int, devices: int) -> Loaded:
    """Memory to load into."""
    depth = 2 * antennas
    return Loaded(
        columns=padded(depth, devices),
        gains=padded(1, devices)[0],
        symbols=padded(BATCH, depth),
        heard=padded(depth, BATCH),
        energies=np.zeros(BATCH, np.float32),
    )


@part
def load_channel(into: Loaded, h: np.ndarray, unit: bool) -> bool:
    """h: (antennas, 2·devices) floats. False if a gain is not finite. Zero columns stay zero."""
    gains, finite = into.gains, True
    for left in range(0, h.shape[1] // 2, LANES):
        split(into.columns, gains, h, left)
        block = gains[left:]
        for k in range(LANES):
            finite &= block[k] < np.inf
        if unit:
            for k in range(LANES):
                block[k] = ONE / np.sqrt(block[k]) if block[k] > 0 else ZERO
            scale(into.columns, gains, 2 * len(h), left)
    return finite


@part
def load_symbols(into: Loaded, y: np.ndarray) -> bool:
    """y: (at most BATCH, 2·antennas) floats. False if an energy is not finite."""
    finite = True
    for t in range(len(y)):
        into.energies[t] = copy(into.symbols[t], y[t])
        finite &= into.energies[t] < np.inf
    transpose(into.heard, into.symbols, len(y), y.shape[1])
    return finite


@part
def transpose(out: np.ndarray, a: np.ndarray, rows: int, columns: int) -> None:
    """out[:columns, :rows] = a[:rows, :columns].T."""
    for top in range(0, rows, LANES):
        for left in range(0, columns, LANES):
            transpose_tile(out, a, top, left)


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

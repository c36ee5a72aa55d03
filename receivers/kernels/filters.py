"""The linear receivers' kernels. LMMSE factors one matrix a subcarrier, of size min(K, 2M)."""

from typing import NamedTuple

import numpy as np

from receivers.kernels.compiling import kernel, part
from receivers.kernels.emit import LANES
from receivers.kernels.matrices import (
    BATCH,
    ONE,
    TINY,
    ZERO,
    Loaded,
    gram_matrix,
    load_channel,
    load_symbols,
    multiply,
    room,
    transpose,
)
from receivers.kernels.vectors import combine, padded, scaled_column

# Shares of the diagonal. With less noise and a smaller pivot than these, float32's rounding shows.
_LEAST_NOISE, _LEAST_PIVOT = np.float32(2e-5), np.float32(1e-3)


class Scratch(NamedTuple):
    """One thread's working memory."""

    loaded: Loaded
    rows: np.ndarray  # Hᵀ
    upper: np.ndarray  # the Gram matrix, and then DLᵀ of its factors LDLᵀ
    lower: np.ndarray  # L
    inverse_pivots: np.ndarray
    matched: np.ndarray  # HᵀY
    estimates: np.ndarray  # a row for each symbol of the batch


def scratch(antennas: int, devices: int) -> Scratch:
    """Working memory for `equalise` and `match`."""
    size = min(2 * antennas, devices)
    return Scratch(
        loaded=room(antennas, devices),
        rows=padded(devices, 2 * antennas),
        upper=padded(size, size),
        lower=padded(size, size),
        inverse_pivots=np.zeros(size, np.float32),
        matched=padded(devices, BATCH),
        estimates=padded(BATCH, devices),
    )


@kernel
def match(
    x: np.ndarray, y: np.ndarray, h: np.ndarray, start: int, stop: int, work: Scratch
) -> bool:
    """Fill x[:, start:stop] with h_kᵀy / ‖h_k‖². y and h are floats; False if not finite."""
    depth, devices, loaded = y.shape[2], x.shape[2], work.loaded
    for n in range(start, stop):
        if not load_channel(loaded, h[n], True):
            return False
        for first in range(0, len(y), BATCH):
            batch = y[first : first + BATCH, n]
            if not load_symbols(loaded, batch):
                return False
            multiply(work.estimates, loaded.heard, loaded.columns, depth, len(batch), devices)
            for t in range(len(batch)):
                out = x[first + t, n]
                for k in range(devices):
                    out[k] = work.estimates[t, k] * loaded.gains[k]
    return True


@kernel
def equalise(
    x: np.ndarray, y: np.ndarray, h: np.ndarray, start: int, stop: int, work: Scratch, s: float
) -> bool:
    """As `match`, with Hᵀ(HHᵀ + sI)⁻¹y, or the equal (HᵀH + sI)⁻¹Hᵀy if that is smaller.

    A subcarrier whose matrix is too near singular for float32 is filled with NaN.
    """
    symbols, subcarriers, depth = y.shape
    devices, loaded = x.shape[2], work.loaded
    size = min(depth, devices)
    for n in range(start, stop):
        if not load_channel(loaded, h[n], False):
            return False
        tall = loaded.columns
        if devices > depth:
            transpose(work.rows, loaded.columns, depth, devices)
            tall = work.rows
        gram_matrix(work.upper, tall, max(depth, devices), size, h[(n + 1) % subcarriers])
        regular = _factor(work, size, s)
        for first in range(0, symbols, BATCH):
            batch = y[first : first + BATCH, n]
            if not load_symbols(loaded, batch):
                return False
            if regular:
                _filter(work, depth, devices, len(batch))
            for t in range(len(batch)):
                out = x[first + t, n]
                for k in range(devices):
                    out[k] = work.estimates[t, k] if regular else np.nan
    return True


@part
def _factor(work: Scratch, size: int, s: float) -> bool:
    """LDLᵀ of the Gram matrix plus sI, a row at a time. False if rounding outweighs the noise."""
    upper = work.upper
    for i in range(size):
        diagonal = upper[i, i]
        scaled_column(work.lower[i], work.inverse_pivots, upper, i, i)
        left = i // LANES * LANES
        row = upper[i, left:]
        combine(row, row, work.lower[i], upper[:, left:], i, size - left)
        pivot = upper[i, i] + s
        if pivot < 0.75 * s or (s < _LEAST_NOISE * diagonal and pivot < _LEAST_PIVOT * diagonal):
            return False
        work.inverse_pivots[i] = ONE / pivot if pivot > TINY else ZERO
    return True


@part
def _filter(work: Scratch, depth: int, devices: int, count: int) -> None:
    """From the loaded symbols to `estimates`."""
    columns, heard = work.loaded.columns, work.loaded.heard
    if devices > depth:
        _solve(work, heard, depth, count)
        multiply(work.estimates, heard, columns, depth, count, devices)
    else:
        multiply(work.matched, columns, heard, depth, devices, count)
        _solve(work, work.matched, devices, count)
        transpose(work.estimates, work.matched, devices, count)


@part
def _solve(work: Scratch, b: np.ndarray, size: int, count: int) -> None:
    """b = (LDLᵀ)⁻¹b, with the symbols as vector lanes."""
    for i in range(size):
        combine(b[i], b[i], work.lower[i], b, i, count)
    for i in range(size - 1, -1, -1):
        row, factor = b[i], work.inverse_pivots[i]
        combine(row, row, work.upper[i, i + 1 :], b[i + 1 :], size - i - 1, count)
        for t in range(BATCH):
            row[t] *= factor

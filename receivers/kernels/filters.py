"""The linear receivers' kernels. LMMSE factors one matrix a subcarrier, of size min(K, 2M)."""

from typing import NamedTuple

import numpy as np

from receivers.kernels.compiling import kernel, part
from receivers.kernels.emit import LANES
from receivers.kernels.matrices import (
    BATCH,
    ONE,
    ZERO,
    gram_matrix,
    load_channel,
    load_symbols,
    multiply,
    normalise,
)
from receivers.kernels.vectors import combine, padded, scaled_column, transpose_tile

_RIDGE_FLOOR = np.float32(1e-6)  # of the diagonal: float32's rounding, when there is less noise
_TINY = np.float32(1e-36)


class Scratch(NamedTuple):
    """One thread's working memory."""

    columns: np.ndarray  # H
    rows: np.ndarray  # Hᵀ
    upper: np.ndarray  # the Gram matrix, and then DLᵀ of its factors LDLᵀ
    lower: np.ndarray  # L
    heard: np.ndarray  # a column for each symbol of the batch
    matched: np.ndarray  # likewise
    estimates: np.ndarray  # a row for each symbol of the batch
    gains: np.ndarray
    inverse_pivots: np.ndarray
    energies: np.ndarray


def scratch(antennas: int, devices: int) -> Scratch:
    """Working memory for `equalise` and `match`."""
    depth = 2 * antennas
    size = min(depth, devices)
    gains, inverse_pivots, energies = padded(3, devices)[:3]
    return Scratch(
        columns=padded(depth, devices),
        rows=padded(devices, depth),
        upper=padded(size, size),
        lower=padded(size, size),
        heard=padded(depth, BATCH),
        matched=padded(devices, BATCH),
        estimates=padded(BATCH, devices),
        gains=gains,
        inverse_pivots=inverse_pivots,
        energies=energies,
    )


@kernel
def match(
    x: np.ndarray, y: np.ndarray, h: np.ndarray, start: int, stop: int, work: Scratch
) -> bool:
    """Fill x[:, start:stop] with h_kᵀy / ‖h_k‖². False if y or h, viewed as floats, is not finite."""
    depth, devices = y.shape[2], x.shape[2]
    for n in range(start, stop):
        if not load_channel(work.columns, work.gains, h[n]):
            return False
        normalise(work.columns, work.gains, depth, devices)
        for first in range(0, len(y), BATCH):
            batch = y[first : first + BATCH, n]
            if not load_symbols(work.heard, work.energies, batch):
                return False
            multiply(work.estimates, work.heard, work.columns, depth, len(batch), devices)
            for t in range(len(batch)):
                out = x[first + t, n]
                for k in range(devices):
                    out[k] = work.estimates[t, k] * work.gains[k]
    return True


@kernel
def equalise(
    x: np.ndarray, y: np.ndarray, h: np.ndarray, start: int, stop: int, work: Scratch, s: float
) -> bool:
    """As `match`, with Hᵀ(HHᵀ + sI)⁻¹y, or the equal (HᵀH + sI)⁻¹Hᵀy if that is smaller."""
    symbols, subcarriers, depth = y.shape
    devices = x.shape[2]
    for n in range(start, stop):
        if not load_channel(work.columns, work.gains, h[n]):
            return False
        coming = h[(n + 1) % subcarriers]
        if devices > depth:
            for top in range(0, depth, LANES):
                for left in range(0, devices, LANES):
                    transpose_tile(work.rows, work.columns, top, left)
            gram_matrix(work.upper, work.rows, devices, depth, coming)
        else:
            gram_matrix(work.upper, work.columns, depth, devices, coming)
        _factor(work, min(depth, devices), s)
        for first in range(0, symbols, BATCH):
            batch = y[first : first + BATCH, n]
            if not load_symbols(work.heard, work.energies, batch):
                return False
            _filter(work, depth, devices, len(batch))
            for t in range(len(batch)):
                out = x[first + t, n]
                for k in range(devices):
                    out[k] = work.estimates[t, k]
    return True


@part
def _factor(work: Scratch, size: int, s: float) -> None:
    """LDLᵀ of the Gram matrix plus sI, a row at a time."""
    upper = work.upper
    for i in range(size):
        ridge = max(s, _RIDGE_FLOOR * upper[i, i])
        scaled_column(work.lower[i], work.inverse_pivots, upper, i, i)
        left = i // LANES * LANES
        row = upper[i, left:]
        combine(row, row, work.lower[i], upper[:, left:], i, size - left)
        pivot = max(upper[i, i], ZERO) + ridge
        work.inverse_pivots[i] = ONE / pivot if pivot > _TINY else ZERO


@part
def _filter(work: Scratch, depth: int, devices: int, count: int) -> None:
    """From `heard` to `estimates`."""
    if devices > depth:
        _solve(work, work.heard, depth, count)
        multiply(work.estimates, work.heard, work.columns, depth, count, devices)
    else:
        multiply(work.matched, work.columns, work.heard, depth, devices, count)
        _solve(work, work.matched, devices, count)
        for top in range(0, devices, LANES):
            for left in range(0, count, LANES):
                transpose_tile(work.estimates, work.matched, top, left)


@part
def _solve(work: Scratch, b: np.ndarray, size: int, count: int) -> None:
    """b = (LDLᵀ)⁻¹b, with the symbols as vector lanes."""
    for i in range(size):
        combine(b[i], b[i], work.lower[i], b, i, count)
    for i in range(size - 1, -1, -1):
        row = b[i]
        combine(row, row, work.upper[i, i + 1 :], b[i + 1 :], size - i - 1, count)
        for t in range(BATCH):
            row[t] *= work.inverse_pivots[i]

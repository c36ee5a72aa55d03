"""Fit a product UᵀV of low rank to noisy matrices, by variational Bayes.

Matrices are (devices, rows, columns) with rows ≤ columns, and each entry has a weight of its own:
the inverse of its noise. Components that the noise hides are given up. A symmetric (rank, rank)
matrix is stored as its lower triangle, row by row, which makes `pairs` numbers.
"""

from typing import NamedTuple

import numpy as np

from receivers.kernels.compiling import compiled, inlined
from receivers.lowrank.sparse import TINY, column_powers

_MAX_RANK = 6  # a larger batch's further components are weak, and go to the remainder
_ROWS_PER_COMPONENT = 3
_CONTRADICTION = 2  # a component beyond the batch size needs this many times the noise's edge
_MAX_LEVERAGE = np.float32(0.97)
_ZERO, _ONE = np.float32(0), np.float32(1)  # literals would be float64


class _Factor(NamedTuple):
    """A Gaussian belief in U or V, independent from column to column."""

    mean: np.ndarray  # (devices, rank, n)
    covariance: np.ndarray  # (devices, pairs, n)
    moments: np.ndarray  # (devices, pairs, n): E[f fᵀ] of each column f


def most_components(rows: int) -> int:
    """The highest rank that is fitted."""
    return min(_MAX_RANK, rows // _ROWS_PER_COMPONENT)


def predict(
    value: np.ndarray, weight: np.ndarray, last: np.ndarray, columns: np.ndarray, ranks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each entry's mean and variance given all the others, and the powers of V's columns.

    `last` is an earlier estimate of the matrices, and `columns`, (devices, 1, columns), one of
    those powers. `ranks` is the rank that each device is said to have at most.
    """
    u, strengths = _principal_components(value, weight, last, columns, ranks)
    a, b = np.tril_indices(u.shape[1])
    weighted = weight * value
    v = _regress(u[:, a] * u[:, b] @ weight, u @ weighted, columns)
    fitted = _regress(v.moments @ weight.mT, v.mean @ weighted.mT, strengths)
    variance = v.covariance[:, a == b]
    gain = np.maximum(1 - variance / columns, 1e-6)
    columns = column_powers(v.mean / gain, variance / gain)
    u = fitted.mean
    v = _regress(fitted.moments @ weight, u @ weighted, columns)

    twice = np.where(a == b, _ONE, 2 * _ONE)[:, None]
    mean = u.mT @ v.mean
    # Not E[x²] − mean², which would cancel in float32.
    variance = (twice * fitted.covariance).mT @ v.moments
    variance += (twice * u[:, a] * u[:, b]).mT @ v.covariance
    _leave_own_out(value.ravel(), weight.ravel(), mean.ravel(), variance.ravel())
    return mean, variance, columns


def _principal_components(
    value: np.ndarray, weight: np.ndarray, last: np.ndarray, columns: np.ndarray, ranks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A first U, and the power of its rows. Starting afresh lets a lost component come back."""
    _, rows, count = value.shape
    filled = _fill(value, weight, last, np.sqrt(columns / (columns + 0.1)))
    energies, directions = np.linalg.eigh((filled @ filled.mT).astype(np.float64))
    # Marchenko and Pastur: noise alone makes eigenvalues up to here.
    edge = energies[:, rows // 2, None] * (1 + (rows / count) ** 0.5) ** 2
    order = np.arange(most_components(rows))
    leading = energies[:, -1 - order]
    found = leading > np.where(order < ranks[:, None], edge, _CONTRADICTION * edge)
    order = order[: max(1, found.sum(axis=1).max())]
    powers = ((leading - edge) * found / count).clip(0)[:, order, None] + TINY
    u = directions[:, :, -1 - order].mT * np.sqrt(powers)
    return np.ascontiguousarray(u, np.float32), (powers / rows).astype(np.float32)


def _regress(precision: np.ndarray, match: np.ndarray, power: np.ndarray) -> _Factor:
    """One factor from its normal equations, under a prior N(0, power). Overwrites `precision`."""
    prior = np.empty_like(match)
    prior[:] = 1 / power
    factor = _Factor(np.zeros_like(match), precision, np.empty_like(precision))
    _solve(prior, match, *factor)
    return factor


@compiled
def _fill(
    value: np.ndarray, weight: np.ndarray, last: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """`value` with its noisiest entries pulled towards `last`, and its columns scaled."""
    devices, rows, count = value.shape
    filled = np.empty_like(value)
    for k in range(devices):
        total = _ZERO
        for i in range(rows):
            for j in range(count):
                total += weight[k, i, j]
        scale = np.float32(2 * rows * count) / total
        for i in range(rows):
            for j in range(count):
                step = min(_ONE, scale * weight[k, i, j]) * (value[k, i, j] - last[k, i, j])
                filled[k, i, j] = (last[k, i, j] + step) * columns[k, 0, j]
    return filled


@compiled
def _solve(
    prior: np.ndarray, match: np.ndarray, mean: np.ndarray, matrix: np.ndarray, moments: np.ndarray
) -> None:
    """Add `prior` to the diagonal of `matrix`, invert it, and fill in `mean` and `moments`."""
    devices, rank, count = match.shape
    for k in range(devices):
        for a in range(rank):
            diagonal = matrix[k, _pair(a, a)]
            for n in range(count):
                diagonal[n] = diagonal[n] * np.float32(1 + 2e-6) + prior[k, a, n]
        _invert(matrix[k], rank)
        for a in range(rank):
            for b in range(rank):
                entry = matrix[k, _pair(a, b)]
                for n in range(count):
                    mean[k, a, n] += entry[n] * match[k, b, n]
            for b in range(a + 1):
                entry, moment = matrix[k, _pair(a, b)], moments[k, _pair(a, b)]
                for n in range(count):
                    moment[n] = entry[n] + mean[k, a, n] * mean[k, b, n]


@compiled
def _invert(matrix: np.ndarray, rank: int) -> None:
    """Invert positive definite (pairs, n) in place by the sweep operator, all n at once."""
    pairs, count = matrix.shape
    column, inverse = np.empty((rank, count), np.float32), np.empty(count, np.float32)
    for pivot in range(rank):
        diagonal = matrix[_pair(pivot, pivot)]
        for n in range(count):
            inverse[n] = _ONE / max(diagonal[n], TINY)
            diagonal[n] = -inverse[n]
        for a in range(rank):
            if a == pivot:
                continue
            edge = matrix[_pair(a, pivot)]
            for n in range(count):
                column[a, n] = edge[n]
                edge[n] *= inverse[n]
            for b in range(a + 1):
                if b != pivot:
                    entry = matrix[_pair(a, b)]
                    for n in range(count):
                        entry[n] -= edge[n] * column[b, n]
    for pair in range(pairs):
        for n in range(count):
            matrix[pair, n] = -matrix[pair, n]


@inlined
def _pair(a: int, b: int) -> int:
    return max(a, b) * (max(a, b) + 1) // 2 + min(a, b)


@compiled
def _leave_own_out(
    value: np.ndarray, weight: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> None:
    """Take each entry's own observation out of its mean and variance."""
    for n in range(len(value)):
        doubt = max(variance[n], _ZERO)
        inflation = _ONE / (_ONE - min(doubt * weight[n], _MAX_LEVERAGE))
        mean[n] = value[n] + (mean[n] - value[n]) * inflation
        variance[n] = doubt * inflation

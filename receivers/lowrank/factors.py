"""The prior for any block: a product UᵀV of low rank, plus a sparse remainder.

The product is fitted by variational Bayes, which gives up the components that the noise hides.
A block with no such structure is left with the sparse prior alone.
"""

from dataclasses import dataclass

import numpy as np

from receivers.lowrank.compiled import compiled
from receivers.lowrank.sparse import TINY, column_powers, fit_power, shrink

_MAX_RANK = 6  # a larger batch's further components are weak, and go to the remainder
_ROWS_PER_COMPONENT = 3
_GROUP_ENTRIES = 1 << 14  # small blocks pool their devices' statistics; large ones stay in cache
_MAX_LEVERAGE = 0.97


class LowRankPlusSparse:
    """Denoises (devices, rows, columns), rows ≤ columns. `ranks` bounds each device's, or is 0."""

    def __init__(self, shape: tuple[int, ...], ranks: np.ndarray) -> None:
        rows, columns = shape
        most = min(_MAX_RANK, rows // _ROWS_PER_COMPONENT)
        ranks = np.where(ranks > 0, np.minimum(ranks, most), most)
        size = max(1, _GROUP_ENTRIES // (rows * columns))
        parts = [slice(at, at + size) for at in range(0, len(ranks), size)]
        self._groups = [(part, _Group(ranks[part])) for part in parts]

    def denoise(self, seen: np.ndarray, belief: np.ndarray) -> None:
        """Update `belief`, a mean and a variance, from `seen`, a value and its noise."""
        (value, noise), last = seen, belief[0]
        for part, group in self._groups:
            belief[:, part] = group.denoise(value[part], noise[part], last[part])


class _Group:
    """Devices that are denoised together, and the powers learned for them so far."""

    def __init__(self, ranks: np.ndarray) -> None:
        self._ranks = ranks
        self._powers: tuple[np.ndarray, np.ndarray] | None = None

    def denoise(
        self, value: np.ndarray, noise: np.ndarray, last: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._powers is None:
            power = _power_profile(value, noise)
            last, variance = shrink(value, noise, power)
            if not self._ranks.any():
                return last, variance
            # As a first guess, the product explains all but an eighth.
            self._powers = _relative(power.mean(1, keepdims=True)), power.mean(2, keepdims=True) / 8
        columns, remainder = self._powers
        weight = 1 / (noise + remainder * columns)
        guess, doubt, columns = _predict(value, weight, last, columns, self._ranks)
        surprise = value - guess
        power = _row_powers(surprise, noise + doubt, remainder.mean(1, keepdims=True) * columns)
        self._powers = columns, power.mean(axis=2, keepdims=True)
        correction, variance = shrink(surprise, noise, power + doubt)
        return guess + correction, variance


def _power_profile(value: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Each entry's power, as its row's times its column's: whole ones are often zero."""
    power = _row_powers(value, noise, 1.0)
    if value.shape[1] == 1:
        return power
    return power * column_powers(value / np.sqrt(power), noise / power)


def _row_powers(value: np.ndarray, noise: np.ndarray, expected: np.ndarray | float) -> np.ndarray:
    """In two steps, so that a row which noise hides gets the power of its block."""
    return fit_power(value, noise, fit_power(value, noise, expected, axis=(1, 2)), axis=2)


def _relative(powers: np.ndarray) -> np.ndarray:
    return powers / powers.mean(axis=2, keepdims=True)


@dataclass(frozen=True)
class _Factor:
    """A Gaussian belief in U or V, independent from column to column."""

    mean: np.ndarray  # (devices, rank, n)
    moments: np.ndarray  # (devices, rank², n): E[f fᵀ] of each column f

    @classmethod
    def around(cls, mean: np.ndarray, covariance: np.ndarray | float) -> "_Factor":
        moments = mean[:, :, None] * mean[:, None] + covariance
        return cls(mean, moments.reshape(len(mean), -1, mean.shape[2]))


def _predict(
    value: np.ndarray, weight: np.ndarray, last: np.ndarray, columns: np.ndarray, ranks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit UᵀV. Returns each entry's mean and variance given the others, and V's column powers."""
    u, strengths = _principal_components(value, weight, last, columns, ranks)
    weight = weight.astype(np.float64)
    weighted = weight * value
    v, variance = _regress(weighted, weight, u, columns)
    u, _ = _regress(weighted.mT, weight.mT, v, strengths)
    gain = np.maximum(1 - variance / columns, 1e-6)
    columns = column_powers((v.mean / gain).astype("f4"), (variance / gain).astype("f4"))
    v, _ = _regress(weighted, weight, u, columns)

    mean = u.mean.mT @ v.mean
    variance = np.maximum(u.moments.mT @ v.moments - mean * mean, 0).astype(np.float32)
    others = 1 - np.minimum(variance * weight, _MAX_LEVERAGE, dtype=np.float32)
    return value + (mean.astype(np.float32) - value) / others, variance / others, _relative(columns)


def _principal_components(
    value: np.ndarray, weight: np.ndarray, last: np.ndarray, columns: np.ndarray, ranks: np.ndarray
) -> tuple[_Factor, np.ndarray]:
    """A first U, and the power of its rows. Starting afresh lets a lost component come back."""
    _, rows, count = value.shape
    trust = np.minimum(1, 2 * weight / weight.mean(axis=(1, 2), keepdims=True))
    filled = (last + trust * (value - last)) * np.sqrt(columns / (columns + 0.1))
    energies, directions = np.linalg.eigh((filled @ filled.mT).astype(np.float64))
    # Marchenko and Pastur: noise alone makes eigenvalues up to here.
    edge = energies[:, rows // 2, None] * (1 + (rows / count) ** 0.5) ** 2
    order = np.arange(ranks.max())
    powers = np.maximum(energies[:, -1 - order] - edge, 0) * (order < ranks[:, None]) / count
    powers = powers[:, :, None] + TINY
    return _Factor.around(directions[:, :, -1 - order].mT * np.sqrt(powers), 0.0), powers / rows


def _regress(
    weighted: np.ndarray, weight: np.ndarray, other: _Factor, power: np.ndarray
) -> tuple[_Factor, np.ndarray]:
    """One factor and its variances given the other, under a prior N(0, power) on its entries."""
    devices, rank, _ = other.mean.shape
    covariance = (other.moments @ weight).reshape(devices, rank, rank, -1)
    diagonal = np.einsum("kaan->kan", covariance)
    diagonal += 1 / power + 1e-10 * diagonal
    _invert(covariance)
    mean = np.einsum("kabn,kbn->kan", covariance, other.mean @ weighted)
    return _Factor.around(mean, covariance), diagonal


@compiled
def _invert(matrices: np.ndarray) -> None:
    """Gauss-Jordan in place on positive definite (devices, rank, rank, n), all n at once."""
    _, rank, _, count = matrices.shape
    factor = np.empty(count)
    for matrix in matrices:
        for pivot in range(rank):
            for n in range(count):
                factor[n] = 1 / matrix[pivot, pivot, n]
                matrix[pivot, pivot, n] = 1
            for b in range(rank):
                for n in range(count):
                    matrix[pivot, b, n] *= factor[n]
            for a in range(rank):
                if a == pivot:
                    continue
                for n in range(count):
                    factor[n] = matrix[a, pivot, n]
                    matrix[a, pivot, n] = 0
                for b in range(rank):
                    for n in range(count):
                        matrix[a, b, n] -= factor[n] * matrix[pivot, b, n]

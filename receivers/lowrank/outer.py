"""The prior for a dense layer at batch size 1, whose gradient is an outer product u vᵀ.

v is the layer's input and u the error at its outputs. The two are estimated in turn, with every
entry weighted by its own precision, under priors that are learned from all the frame's devices.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from receivers.kernels.compiling import compiled
from receivers.kernels.threads import in_groups, share_out
from receivers.lowrank.inputs import InputPrior
from receivers.lowrank.sparse import TINY, fit_power, shrink

_FRESH_STARTS = 2  # the first observations are too noisy to tie the later ones to
_GROUP_ENTRIES = 1 << 18  # handled at once, so that they stay in the cache
# What u vᵀ leaves over contradicts it if it has this many times the noise's energy, or a component
# of this many times the noise's strongest. With less, a wider prior would lose more than it gains.
_MAX_ENERGY, _MAX_COMPONENT = 1.5, 1.6
_CLIP = np.float32(3)  # standard deviations: another device's missed entry is no contradiction


class OuterProduct:
    """Denoises (devices, rows, columns), each time from the u that it found the time before.

    `devices` are those that are said to have rank one.
    """

    def __init__(self, shape: tuple[int, ...], devices: np.ndarray, has_bias: bool) -> None:
        self._devices, self._entries = devices, shape[0] * shape[1]
        self._inputs, self._calls = InputPrior(has_bias), 0
        self._u = np.empty((2, len(devices), shape[0]), np.float32)  # mean and mean square
        self._v = np.empty((2, len(devices), shape[1]), np.float32)

    def denoise(self, seen: np.ndarray, belief: np.ndarray) -> np.ndarray:
        """Update `belief`, a mean and a variance, from `seen`, a value and its noise.

        Returns the devices whose matrices are not of rank one. Their beliefs stay as they were.
        """
        self._calls += 1
        if self._calls <= _FRESH_STARTS:
            self._by_groups(partial(self._start, seen))
        v_seen, v_noise = self._observe(_sum_rows, seen, self._u, self._v)
        v_power = fit_power(v_seen, v_noise, seen.shape[2], axis=1)
        v, v_var = self._inputs.shrink(v_seen / np.sqrt(v_power), v_noise / v_power)
        self._v[:] = v, v * v + v_var
        u_seen, u_noise = self._observe(_sum_columns, seen, self._v, self._u)
        u, u_var = shrink(u_seen, u_noise, fit_power(u_seen, u_noise, 1.0, axis=1))
        square = u * u + u_var
        energy = square.sum(axis=1, keepdims=True) + TINY
        self._u[:] = u / np.sqrt(energy), square / energy

        contradicted = np.zeros(len(u), bool)

        def conclude(some: slice) -> None:
            devices = self._devices[some]
            contradicted[some] = _is_more_than_noise(_leftover(seen, devices, self._u[0, some]))
            _multiply(
                u[some], u_var[some], v[some], v_var[some], devices, contradicted[some], belief
            )

        self._by_groups(conclude)
        return self._devices[contradicted]

    def _start(self, seen: np.ndarray, some: slice) -> None:
        u = _leading_direction(*seen.take(self._devices[some], axis=1))
        self._u[:, some] = u, u * u

    def _observe(
        self, kernel: Callable[..., None], seen: np.ndarray, known: np.ndarray, like: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One factor, as a value and its noise, given the `known` other."""
        match, precision = sums = np.zeros_like(like)
        share_out(partial(kernel, seen, self._devices, known, sums), len(match), self._entries)
        noise = 1 / (precision + TINY)
        return match * noise, noise

    def _by_groups(self, job: Callable[[slice], None]) -> None:
        in_groups(job, len(self._devices), self._entries, _GROUP_ENTRIES)


def _leading_direction(value: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Each device's first left singular vector, with its noisiest entries turned down."""
    typical = 1 + 1 / np.mean(1 / noise[:, :, ::8], axis=(1, 2), keepdims=True)
    matrix = noise / typical
    matrix += 1
    np.divide(value, matrix, out=matrix)
    direction = _first_eigenvector(_smaller_gram(matrix))
    if matrix.shape[1] > matrix.shape[2]:
        direction = np.einsum("kij,kj->ki", matrix, direction)
    return _unit(direction).astype(np.float32)


def _is_more_than_noise(leftover: np.ndarray) -> np.ndarray:
    """For each matrix, whether it is unlike white noise of unit power that has lost one row."""
    _, rows, columns = leftover.shape
    gram, freedom = _smaller_gram(leftover), (rows - 1) * columns
    energy = np.trace(gram, axis1=1, axis2=2) / freedom
    direction = _first_eigenvector(gram)
    strongest = np.einsum("ki,kij,kj->k", direction, gram, direction)
    edge = energy * (rows**0.5 + columns**0.5) ** 2  # Marchenko and Pastur's, for noise alone
    return (energy > _MAX_ENERGY + 4 * (2 / freedom) ** 0.5) | (strongest > _MAX_COMPONENT * edge)


def _smaller_gram(matrix: np.ndarray) -> np.ndarray:
    wide = matrix if matrix.shape[1] <= matrix.shape[2] else matrix.mT
    return (wide @ wide.mT).astype(np.float64)


def _first_eigenvector(gram: np.ndarray) -> np.ndarray:
    """By 64 steps of the power method, at a tenth of the cost of `eigh`."""
    for _ in range(2):
        gram = gram / (np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-300)
        gram = np.linalg.matrix_power(gram, 8)
    return _unit(gram[np.arange(len(gram)), np.einsum("kii->ki", gram).argmax(axis=1)])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)


@compiled
def _sum_rows(
    seen: np.ndarray, devices: np.ndarray, u: np.ndarray, sums: np.ndarray, first: int, stop: int
) -> None:
    """Add Σ u · value / noise and Σ u² / noise, down each column, to `sums`."""
    for k in range(first, stop):
        value, noise, match, precision = (
            seen[0, devices[k]],
            seen[1, devices[k]],
            sums[0, k],
            sums[1, k],
        )
        for i in range(len(value)):
            mean, square = u[0, k, i], u[1, k, i]
            for j in range(len(match)):
                weight = np.float32(1) / noise[i, j]
                match[j] += weight * value[i, j] * mean
                precision[j] += weight * square


@compiled
def _sum_columns(
    seen: np.ndarray, devices: np.ndarray, v: np.ndarray, sums: np.ndarray, first: int, stop: int
) -> None:
    """Put Σ v · value / noise and Σ v² / noise, along each row, in `sums`."""
    for k in range(first, stop):
        value, noise = seen[0, devices[k]], seen[1, devices[k]]
        for i in range(len(value)):
            match = precision = np.float32(0)
            for j in range(value.shape[1]):
                weight = np.float32(1) / noise[i, j]
                match += weight * value[i, j] * v[0, k, j]
                precision += weight * v[1, k, j]
            sums[0, k, i], sums[1, k, i] = match, precision


@compiled
def _leftover(seen: np.ndarray, devices: np.ndarray, u: np.ndarray) -> np.ndarray:
    """What no u vᵀ with this u explains, in standard deviations of the noise."""
    _, _, rows, columns = seen.shape
    leftover = np.empty((len(devices), rows, columns), np.float32)
    v, precision = np.empty(columns, np.float32), np.empty(columns, np.float32)
    for k, device in enumerate(devices):
        value, noise = seen[0, device], seen[1, device]
        v[:], precision[:] = 0, TINY
        for i in range(rows):
            for j in range(columns):
                leftover[k, i, j] = root = np.float32(1) / np.sqrt(noise[i, j])
                v[j] += root * root * u[k, i] * value[i, j]
                precision[j] += root * root * u[k, i] * u[k, i]
        for j in range(columns):
            v[j] /= precision[j]
        for i in range(rows):
            for j in range(columns):
                deviations = leftover[k, i, j] * (value[i, j] - u[k, i] * v[j])
                leftover[k, i, j] = min(max(deviations, -_CLIP), _CLIP)
    return leftover


@compiled
def _multiply(
    u: np.ndarray,
    u_var: np.ndarray,
    v: np.ndarray,
    v_var: np.ndarray,
    devices: np.ndarray,
    skipped: np.ndarray,
    belief: np.ndarray,
) -> None:
    """Put the mean and variance of u vᵀ, for independent u and v, in these devices' `belief`."""
    for k, device in enumerate(devices):
        if skipped[k]:
            continue
        mean, variance = belief[0, device], belief[1, device]
        for i in range(len(mean)):
            factor, doubt = u[k, i], u_var[k, i]
            square = factor * factor + doubt
            for j in range(mean.shape[1]):
                mean[i, j] = factor * v[k, j]
                variance[i, j] = square * v_var[k, j] + doubt * v[k, j] * v[k, j]

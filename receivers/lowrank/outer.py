"""The prior for a dense layer at batch size 1, whose gradient is an outer product u vᵀ.

v is the layer's input and u the error at its outputs. The two are estimated in turn, with every
entry weighted by its own precision, under priors that are learned from all the frame's devices.
"""

import numpy as np

from receivers.lowrank.compiled import compiled
from receivers.lowrank.inputs import shrink_inputs
from receivers.lowrank.sparse import TINY, fit_power, shrink

_FRESH_STARTS = 2  # the first observations are too noisy to tie the later ones to
_SQUARINGS = 6  # 64 steps of the power method, at a tenth of the cost of `eigh`


class OuterProduct:
    """Denoises (devices, rows, columns), each time from the u that it found the time before."""

    _u: np.ndarray  # (2, devices, rows): mean and mean square, scaled to unit length

    def __init__(self) -> None:
        self._calls = 0

    def denoise(self, seen: np.ndarray, belief: np.ndarray) -> None:
        """Update `belief`, a mean and a variance, from `seen`, a value and its noise."""
        value, noise = seen
        self._calls += 1
        if self._calls <= _FRESH_STARTS:
            u = _leading_direction(value, noise)
            self._u = np.stack([u, u * u])
        v_seen, v_noise = _observation(*_sum_rows(value, noise, *self._u))
        v_power = fit_power(v_seen, v_noise, value.shape[1], axis=1)
        v, v_var = shrink_inputs(v_seen / np.sqrt(v_power), v_noise / v_power)
        u_seen, u_noise = _observation(*_sum_columns(value, noise, v, v * v + v_var))
        u, u_var = shrink(u_seen, u_noise, fit_power(u_seen, u_noise, 1.0, axis=1))
        _multiply(u, u_var, v, v_var, *belief)
        square = u * u + u_var
        energy = square.sum(axis=1, keepdims=True) + TINY
        self._u = np.stack([u / np.sqrt(energy), square / energy])


def _observation(match: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    noise = 1 / (precision + TINY)
    return match * noise, noise


def _leading_direction(value: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Each device's first left singular vector, with its noisiest entries turned down."""
    devices, rows, columns = value.shape
    typical = 1 + 1 / np.mean(1 / noise[:, :, ::8], axis=(1, 2), keepdims=True)
    matrix = noise / typical
    matrix += 1
    np.divide(value, matrix, out=matrix)
    gram = matrix @ matrix.mT if rows <= columns else matrix.mT @ matrix
    gram = gram.astype(np.float64)
    for _ in range(_SQUARINGS):
        gram /= np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-300
        gram = gram @ gram
    direction = gram[np.arange(devices), np.einsum("kii->ki", gram).argmax(axis=1)]
    if rows > columns:
        direction = np.einsum("kij,kj->ki", matrix, direction)
    length = np.linalg.norm(direction, axis=1, keepdims=True)
    return (direction / (length + 1e-300)).astype(np.float32)


@compiled
def _sum_rows(
    value: np.ndarray, noise: np.ndarray, u: np.ndarray, u_square: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Σ u · value / noise and Σ u² / noise down each column."""
    devices, rows, columns = value.shape
    match = np.zeros((devices, columns), np.float32)
    precision = np.zeros((devices, columns), np.float32)
    for k in range(devices):
        for i in range(rows):
            mean, square = u[k, i], u_square[k, i]
            for j in range(columns):
                weight = np.float32(1) / noise[k, i, j]
                match[k, j] += weight * value[k, i, j] * mean
                precision[k, j] += weight * square
    return match, precision


@compiled
def _sum_columns(
    value: np.ndarray, noise: np.ndarray, v: np.ndarray, v_square: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Σ v · value / noise and Σ v² / noise along each row."""
    devices, rows, columns = value.shape
    match = np.empty((devices, rows), np.float32)
    precision = np.empty((devices, rows), np.float32)
    for k in range(devices):
        for i in range(rows):
            row_match = row_precision = np.float32(0)
            for j in range(columns):
                weight = np.float32(1) / noise[k, i, j]
                row_match += weight * value[k, i, j] * v[k, j]
                row_precision += weight * v_square[k, j]
            match[k, i], precision[k, i] = row_match, row_precision
    return match, precision


@compiled
def _multiply(
    u: np.ndarray,
    u_var: np.ndarray,
    v: np.ndarray,
    v_var: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> None:
    """The mean and variance of u vᵀ, for independent u and v."""
    devices, rows, columns = mean.shape
    for k in range(devices):
        for i in range(rows):
            factor, doubt = u[k, i], u_var[k, i]
            square = factor * factor + doubt
            for j in range(columns):
                mean[k, i, j] = factor * v[k, j]
                variance[k, i, j] = square * v_var[k, j] + doubt * v[k, j] * v[k, j]

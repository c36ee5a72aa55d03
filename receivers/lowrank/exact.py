"""The channel's observation with every device's own variance, for few antennas or few devices.

The formulas and shapes are in `channel`. A resource's variances span many decades, so C is float64.
"""

import numpy as np

from receivers.kernels.compiling import compiled
from receivers.lowrank.sparse import TINY
from receivers.lowrank.tiles import LANES


@compiled
def observe_exactly(
    h: np.ndarray,
    residual: np.ndarray,
    noise: np.ndarray,
    prior: np.ndarray,
    extra: float,
    scale: np.ndarray,
    seen: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Fill these tiles of `seen`, taking the priors' variances v as `scale × (v + extra)`."""
    _, devices, dimensions, _ = h.shape
    variance, factor = np.empty((devices, LANES)), np.empty((dimensions, dimensions, LANES))
    white, column = np.empty((dimensions, LANES)), np.empty((dimensions, LANES))
    match, q = np.empty(LANES), np.empty(LANES)
    for t in range(first, stop):
        for s in range(residual.shape[1]):
            for k in range(devices):
                for n in range(LANES):
                    variance[k, n] = scale[t, s, n] * (prior[1, t, k, s, n] + extra)
            _interference(h[t], variance, factor)
            _cholesky(factor, noise[t, s])
            _whiten(factor, residual[t, s], white)
            for k in range(devices):
                _whiten(factor, h[t, k], column)
                match[:] = 0
                q[:] = TINY
                for a in range(dimensions):
                    for n in range(LANES):
                        match[n] += column[a, n] * white[a, n]
                        q[n] += column[a, n] * column[a, n]
                for n in range(LANES):
                    total = 1 / q[n]
                    seen[0, t, k, s, n] = prior[0, t, k, s, n] + match[n] * total
                    seen[1, t, k, s, n] = max(total - variance[k, n], total * 1e-10)


@compiled
def _interference(h: np.ndarray, variance: np.ndarray, out: np.ndarray) -> None:
    """The lower triangle of H diag(v) Hᵀ in each lane."""
    devices, dimensions, _ = h.shape
    weighted = np.empty(LANES)
    out[:] = 0
    for k in range(devices):
        for a in range(dimensions):
            for n in range(LANES):
                weighted[n] = h[k, a, n] * variance[k, n]
            for b in range(a + 1):
                for n in range(LANES):
                    out[a, b, n] += weighted[n] * h[k, b, n]


@compiled
def _cholesky(c: np.ndarray, noise: np.ndarray) -> None:
    """Replace c by the lower factor of c + noise · I, with its diagonal inverted."""
    rest = np.empty(LANES)
    for a in range(len(c)):
        for b in range(a + 1):
            for n in range(LANES):
                rest[n] = c[a, b, n]
            for j in range(b):
                for n in range(LANES):
                    rest[n] -= c[a, j, n] * c[b, j, n]
            if b < a:
                for n in range(LANES):
                    rest[n] *= c[b, b, n]
            else:
                for n in range(LANES):
                    rest[n] = 1 / np.sqrt(max(rest[n], 1e-15 * c[a, a, n]) + noise[n])
            for n in range(LANES):
                c[a, b, n] = rest[n]


@compiled
def _whiten(factor: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """Forward substitution."""
    for a in range(len(factor)):
        for n in range(LANES):
            out[a, n] = vector[a, n]
        for b in range(a):
            for n in range(LANES):
                out[a, n] -= factor[a, b, n] * out[b, n]
        for n in range(LANES):
            out[a, n] *= factor[a, a, n]

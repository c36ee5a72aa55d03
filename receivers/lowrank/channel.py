"""The channel's half of message passing: each symbol as seen through the others' priors.

On one resource y = Hx + z, with x_k ~ N(m_k, v_k) and C = H diag(v) Hᵀ + sI. With
q_k = h_kᵀC⁻¹h_k, the observation m_k + h_kᵀC⁻¹(y − Hm) / q_k is x_k plus noise of variance
1/q_k − v_k, and does not depend on device k's own prior.

y is (tiles, symbols, dimensions, LANES) and h (tiles, devices, dimensions, LANES). A message,
`prior` or `seen`, is a mean stacked on a variance: (2, tiles, devices, symbols, LANES).
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from receivers.kernels.compiling import compiled
from receivers.kernels.threads import share_out
from receivers.lowrank.exact import observe_exactly
from receivers.lowrank.offsets import Offsets
from receivers.lowrank.sparse import TINY
from receivers.lowrank.tiles import LANES, to_tiles

# Up to this many devices × dimensions², C is factored on every resource. Beyond it, a resource's
# devices are given one variance, which makes C diagonal in the eigenbasis of HHᵀ.
_EXACT_WORK = 14_000
_CROWDED = 4  # devices for each dimension, beyond which their means cannot be told apart
_NOISE_FLOOR = 1e-13  # of the received energy, which is about what float32 samples can hold
_MAX_LEAK = 0.03  # of a resource's energy; with more, a large entry would pass for noise
_PRIOR_DIMENSIONS = 12  # what the priors' word on a resource's power is worth against its residual
_TERMS = 4  # of a sum that are added up in registers


class LmmseStage:
    """A frame in the real domain, scaled to unit mean gain so that units do not matter."""

    def __init__(
        self,
        y: np.ndarray,
        h: np.ndarray,
        noise_var: float,
        channel_error: float,
        sign_flips: bool = True,
    ) -> None:
        devices = h.shape[2]
        h = np.concatenate([h.real, h.imag], axis=1, dtype=np.float64)
        y = np.concatenate([y.real, y.imag], axis=2, dtype=np.float64).transpose(1, 0, 2)
        gain = np.sqrt(np.vdot(h, h) / h.size)
        h /= gain
        y /= gain
        if h.shape[1] > devices:  # the other dimensions hold only noise
            basis, h = np.linalg.qr(h)
            y = y @ basis
        columns = h.mT
        self._exact = devices * h.shape[1] ** 2 <= _EXACT_WORK
        if not self._exact:
            y, columns = _in_eigenbasis(y, columns)
        self._y, self._h = to_tiles(y), to_tiles(columns)
        self._gains = np.einsum("tkan,tkan->tan", self._h, self._h)[:, None]
        self._power = self._gains.sum(axis=2)
        self._noise = self._noise_by_resource(float(noise_var / 2 / gain**2), channel_error)
        crowded = devices > _CROWDED * h.shape[1]
        self._offsets = Offsets(self._h) if crowded and not sign_flips else None
        self.shape = (len(self._h), devices, y.shape[1], LANES)

    def observe(self, prior: np.ndarray, seen: np.ndarray) -> float:
        """Fill `seen`. Returns the priors' misfit: the mean logarithm of ‖y − Hm‖²."""
        residual, claimed = self._y.copy(), np.zeros(self._noise.shape, np.float32)
        self._by_tiles(_subtract, self._h, prior, residual, claimed)
        found = np.square(residual).sum(axis=2)
        noise = self._noise * residual.shape[2]
        extra, scale = self._calibrate(found - noise, claimed, noise)
        if self._offsets:
            self._offsets.damp(residual)
        if self._exact:
            arguments = self._h, residual, self._noise, prior, extra, scale, seen
            self._by_tiles(observe_exactly, *arguments)
        else:
            pooled = scale * (claimed / (self._power + TINY) + extra)
            inverse = 1 / (self._gains * pooled[:, :, None] + self._noise[:, :, None])
            residual *= inverse
            self._by_tiles(_observe_pooled, self._h, residual, inverse, prior, pooled, seen)
        return float(np.log(found + noise).mean(where=self._power > 0))

    def _by_tiles(self, kernel: Callable[..., None], *arguments: object) -> None:
        share_out(partial(kernel, *arguments), self.shape[0], math.prod(self.shape[1:]))

    def _noise_by_resource(self, noise: float, channel_error: float) -> np.ndarray:
        """An error in h multiplies the symbols, so its share of the noise goes where they are."""
        energy = np.square(self._y).sum(axis=2)
        mean = float(energy.mean(where=self._power > 0) + TINY)
        leak = min(min(channel_error, 0.9) * noise / mean, _MAX_LEAK / self._y.shape[2])
        return noise + leak * (energy - mean) + _NOISE_FLOOR * (energy + self._power.mean())

    def _calibrate(
        self, found: np.ndarray, claimed: np.ndarray, noise: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Correct the priors' variances v to `scale × (v + extra)`, by the residual's energy.

        Message passing diverges when it underestimates its own error. `extra` makes up for that
        over the frame, and `scale` on each resource, where one missed entry can dwarf the rest.
        """
        weight = (self._power > 0) / (claimed + claimed.mean() + 2 * noise)
        extra = max(0.0, float((weight * (found - claimed)).sum() / (weight * self._power).sum()))
        claimed = claimed + extra * self._power
        dimensions = self._y.shape[2]
        trust = dimensions / (dimensions + _PRIOR_DIMENSIONS)
        return extra, 1 + trust * (np.maximum(found, 0) - claimed) / (claimed + noise)


def _in_eigenbasis(y: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn each subcarrier's y and Hᵀ, along their last axes, so that HHᵀ is diagonal."""
    turned = np.empty(y.shape, np.float32), np.empty(columns.shape, np.float32)

    def turn(first: int, stop: int) -> None:
        at = slice(first, stop)
        basis = np.linalg.eigh(columns[at].mT @ columns[at])[1]
        turned[0][at], turned[1][at] = y[at] @ basis, columns[at] @ basis

    share_out(turn, len(y), columns[0].size)
    return turned


@compiled
def _subtract(
    h: np.ndarray,
    prior: np.ndarray,
    residual: np.ndarray,
    claimed: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Take Hm off `residual`. Add Σ ‖h_k‖² v_k, the energy that should remain, to `claimed`."""
    _, symbols, dimensions, _ = residual.shape
    power = np.empty(LANES, np.float32)
    columns = np.empty((dimensions, _TERMS, LANES), np.float32)
    means = np.zeros((symbols, _TERMS, LANES), np.float32)
    for t in range(first, stop):
        for group in range(0, h.shape[1], _TERMS):
            count = min(_TERMS, h.shape[1] - group)
            columns[:, count:] = 0
            for j, k in enumerate(range(group, group + count)):
                power[:] = 0
                for a in range(dimensions):
                    for n in range(LANES):
                        columns[a, j, n] = h[t, k, a, n]
                        power[n] += h[t, k, a, n] * h[t, k, a, n]
                for s in range(symbols):
                    for n in range(LANES):
                        means[s, j, n] = prior[0, t, k, s, n]
                        claimed[t, s, n] += power[n] * prior[1, t, k, s, n]
            for s in range(symbols):
                for a in range(dimensions):
                    for n in range(LANES):
                        total = np.float32(0)
                        for j in range(_TERMS):
                            total += columns[a, j, n] * means[s, j, n]
                        residual[t, s, a, n] -= total


@compiled
def _observe_pooled(
    h: np.ndarray,
    weighted: np.ndarray,
    inverse: np.ndarray,
    prior: np.ndarray,
    pooled: np.ndarray,
    seen: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """`inverse` is the diagonal of C⁻¹, `weighted` is C⁻¹(y − Hm), and every v_k is `pooled`."""
    _, devices, dimensions, _ = h.shape
    match, q = np.empty(LANES, np.float32), np.empty(LANES, np.float32)
    for t in range(first, stop):
        for k in range(devices):
            for s in range(pooled.shape[1]):
                match[:] = 0
                q[:] = TINY
                for a in range(dimensions):
                    for n in range(LANES):
                        match[n] += h[t, k, a, n] * weighted[t, s, a, n]
                        q[n] += h[t, k, a, n] * h[t, k, a, n] * inverse[t, s, a, n]
                for n in range(LANES):
                    total = np.float32(1) / q[n]
                    seen[0, t, k, s, n] = prior[0, t, k, s, n] + match[n] * total
                    seen[1, t, k, s, n] = max(total - pooled[t, s, n], total * np.float32(1e-6))

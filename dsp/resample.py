"""Band-limited interpolation between samples, for fractional delays and clock errors.

The kernel is a Kaiser-windowed sinc of 32 taps in Farrow form: each tap is a polynomial in the
fractional position. The error is below -65 dB up to 0.42 of the sample rate on either side of DC.
An output depends on its position alone, so a signal may be computed in pieces of any size.
"""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

REACH = 16
"""An output depends on the inputs at most this many samples from its position."""

_KAISER_BETA = 7.5
_DEGREE = 6
_CHUNK = 2048  # outputs at a time, so that their windows stay in the cache


def resample(
    samples: np.ndarray, start: float = 0.0, ratio: float = 1.0, count: int | None = None
) -> np.ndarray:
    """out[..., n] = x(start + n * ratio), where x(i) = samples[..., i] and x is zero outside.

    A negative `start` delays the signal and a `ratio` above 1 plays it faster. There is no
    anti-alias filter, so `ratio` is meant to be near 1. `count` defaults to the input's length.
    samples: (..., length). Returns complex64 (..., count).
    """
    if not ratio > 0:
        raise ValueError(f"ratio is {ratio}; it must be positive, such as 1 + 25e-6")
    if count is None:
        count = np.shape(samples)[-1]
    return interpolate(samples, start + ratio * np.arange(count))


def interpolate(samples: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """out[..., n] = x(positions[n]), with x as in `resample`. Returns complex64."""
    samples = np.asarray(samples)
    positions = np.asarray(positions, dtype=np.float64)
    if not np.isfinite(positions).all():
        raise ValueError("positions holds a value that is not finite; check the delay and ratio")
    length = samples.shape[-1]
    margin = 2 * REACH  # one whole window of zeros at each end stands for all that lies beyond
    padded = np.zeros((*samples.shape[:-1], length + 2 * margin), np.complex64)
    padded[..., margin:-margin] = samples

    whole = np.floor(positions)
    fractions = (2 * (positions - whole) - 1).astype(np.float32)
    starts = np.clip(whole + (margin - REACH + 1), 0, length + margin).astype(np.intp)
    out = np.empty((*samples.shape[:-1], len(positions)), np.complex64)
    for row in np.ndindex(samples.shape[:-1]):
        windows = sliding_window_view(padded[row], 2 * REACH).T
        for at in range(0, len(positions), _CHUNK):
            part = slice(at, at + _CHUNK)
            out[row][part] = _evaluate(windows, starts[part], fractions[part])
    return out


def _evaluate(windows: np.ndarray, starts: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """The kernel over the columns `starts` of `windows` (taps, n), at fractions from -1 to 1."""
    low, high = starts.min(), starts.max() + 1
    # Filtering the whole span and choosing afterwards keeps every copy contiguous.
    shifted = np.ascontiguousarray(windows[:, low:high])
    terms = (_farrow_taps() @ shifted.view(np.float32)).view(np.complex64)
    terms = terms.take(starts - low, axis=1).view(np.float32)
    value, fractions = terms[0], fractions.repeat(2)
    for term in terms[1:]:
        value *= fractions
        value += term
    return value.view(np.complex64)


@cache
def _farrow_taps() -> np.ndarray:
    """(degree + 1, taps): the taps' polynomials over [-1, 1], highest power first."""
    # Chebyshev nodes that include both ends, so that whole positions return the samples.
    nodes = np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
    distance = np.arange(1 - REACH, REACH + 1) - (nodes[:, None] + 1) / 2
    taper = np.i0(_KAISER_BETA * np.sqrt(1 - (distance / REACH) ** 2)) / np.i0(_KAISER_BETA)
    return np.linalg.solve(np.vander(nodes), np.sinc(distance) * taper).astype(np.float32)

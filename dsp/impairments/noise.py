"""Random signals with random access: a sample depends on its index, not on the window asked for."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from dsp.seeds import complex_normal, stream

_BLOCK = 8192
_PHASE_KNOT_SPACINGS = (16, 256, 4096)  # equal power in each: about 1/f up to a PLL's bandwidth


def white_noise(seed: int, purpose: str, source: int, first: int, count: int) -> np.ndarray:
    """Samples `first` to `first + count` of an endless CN(0, 1) sequence, complex64."""
    return _window(partial(_block, seed, purpose, source), first, count)


def phase_noise(seed: int, purpose: str, source: int, first: int, count: int) -> np.ndarray:
    """A locked synthesiser's phase error at those samples: stationary, of unit RMS, float32."""
    phase = np.zeros(count, np.float32)
    for spacing in _PHASE_KNOT_SPACINGS:
        block = partial(_knot_block, seed, f"{purpose}/{spacing}", source)
        knots = _window(block, first // spacing, count // spacing + 3)
        ramp = np.arange(spacing, dtype=np.float32) / spacing
        joined = knots[:-1, None] + np.diff(knots)[:, None] * ramp
        phase += joined.ravel()[first % spacing :][:count]
    # Knots of variance 1/2 joined by lines have variance 1/3.
    return phase * np.float32(np.sqrt(3 / len(_PHASE_KNOT_SPACINGS)))


def _window(block: Callable[[int], np.ndarray], first: int, count: int) -> np.ndarray:
    indices = range(first // _BLOCK, (first + count) // _BLOCK + 1)
    return np.concatenate([block(index) for index in indices])[first % _BLOCK :][:count]


def _block(seed: int, purpose: str, source: int, index: int) -> np.ndarray:
    return complex_normal(stream(seed, purpose, source, index % 2**64), (_BLOCK,), 1.0)


@lru_cache(256)  # a block of widely spaced knots lasts for many bursts
def _knot_block(seed: int, purpose: str, source: int, index: int) -> np.ndarray:
    return _block(seed, purpose, source, index).real.copy()

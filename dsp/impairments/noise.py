"""Random signals with random access: a sample depends on its index, not on the window asked for."""

import numpy as np

from dsp.seeds import complex_normal, stream

_BLOCK = 8192
_PHASE_KNOT_SPACINGS = (16, 256, 4096)  # equal power in each: about 1/f up to a PLL's bandwidth


def white_noise(seed: int, purpose: str, source: int, first: int, count: int) -> np.ndarray:
    """Samples `first` to `first + count` of an endless CN(0, 1) sequence, complex64."""
    blocks = range(first // _BLOCK, (first + count) // _BLOCK + 1)
    noise = np.concatenate(
        [complex_normal(stream(seed, purpose, source, b % 2**64), (_BLOCK,), 1.0) for b in blocks]
    )
    return noise[first % _BLOCK :][:count]


def phase_noise(seed: int, purpose: str, source: int, first: int, count: int) -> np.ndarray:
    """A locked synthesiser's phase error at those samples: stationary, of unit RMS, float32."""
    phase = np.zeros(count, np.float32)
    for spacing in _PHASE_KNOT_SPACINGS:
        knots = white_noise(
            seed, f"{purpose}/{spacing}", source, first // spacing, count // spacing + 3
        ).real
        ramp = np.arange(spacing, dtype=np.float32) / spacing
        joined = knots[:-1, None] + np.diff(knots)[:, None] * ramp
        phase += joined.ravel()[first % spacing :][:count]
    # Knots of variance 1/2 joined by lines have variance 1/3.
    return phase * np.float32(np.sqrt(3 / len(_PHASE_KNOT_SPACINGS)))

"""A gradient in so many bits: its largest entries, their places, and quantised values."""

import math
from bisect import bisect_right

import numpy as np

_RANGE_BITS = 64  # the smallest and the largest magnitude, as two float32
_BIT_DEPTHS = (3, 4, 5, 6, 8, 12, 16)  # two bits hold only the extremes, and lose to one


def message_bits(entries: int, kept: int, bits: int) -> float:
    """What it takes to name `kept` of `entries` places, and a value of `bits` bits for each."""
    places = math.lgamma(entries + 1) - math.lgamma(kept + 1) - math.lgamma(entries - kept + 1)
    return places / math.log(2) + kept * bits + _RANGE_BITS if kept else 0.0


def most_entries(entries: int, bits: int, available_bits: float) -> int:
    """How many entries fit in a message."""
    if message_bits(entries, entries, bits) <= available_bits:
        return entries
    # Near the end the cost falls again, but not below that of all entries.
    counts = range(1, entries + 1)
    return bisect_right(counts, available_bits, key=lambda kept: message_bits(entries, kept, bits))


def best_message(values: np.ndarray, available_bits: float) -> tuple[int, int]:
    """How many entries of how many bits leave about the least squared error, in that size."""
    falling = np.sort(np.abs(values))[::-1].astype(np.float64)
    sums, squares, most = np.cumsum(falling), np.cumsum(falling**2), int((falling > 0).sum())

    def tried(bits: int) -> tuple[float, int, int]:
        """The squared error, less the energy of all values; the entries; and the bits."""
        if not (kept := min(most_entries(len(values), bits, available_bits), most)):
            return 0.0, 0, bits
        total, energy, low = sums[kept - 1], squares[kept - 1], falling[kept - 1]
        if bits == 1:
            return -(total**2) / kept, kept, bits
        step = (falling[0] - low) / (2 ** (bits - 1) - 1)
        # Values that crowd at the lowest level lose less than the usual step² / 12.
        return min(kept * step**2 / 12 - energy, kept * low**2 - 2 * low * total), kept, bits

    best = tried(_BIT_DEPTHS[0])
    for bits in _BIT_DEPTHS[1:]:  # until fewer entries cost more than finer steps gain
        if (finer := tried(bits)) > best:
            break
        best = finer
    return min(best, tried(1))[1:]


def largest_quantised(values: np.ndarray, kept: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of the `kept` largest magnitudes, and their values in `bits` bits, sign included.

    The levels are even steps from the smallest to the largest kept magnitude. One bit leaves their
    mean. Zeros are never kept.
    """
    places = _largest(np.abs(values), kept)
    magnitudes = np.abs(values[places]).astype(np.float64)
    if not len(places):
        return places, magnitudes
    low, step = magnitudes.min(), np.ptp(magnitudes) / max(2 ** (bits - 1) - 1, 1)
    if bits == 1 or not step:
        return places, np.sign(values[places]) * magnitudes.mean()
    return places, np.sign(values[places]) * (low + step * np.round((magnitudes - low) / step))


def _largest(magnitudes: np.ndarray, count: int) -> np.ndarray:
    """The places, in order, of up to `count` that are above zero. Of equal ones the first count."""
    edge = np.sort(magnitudes)[-min(count, len(magnitudes))] if count else np.inf
    chosen = magnitudes > edge
    if edge > 0:
        chosen[np.flatnonzero(magnitudes == edge)[: count - chosen.sum()]] = True
    return np.flatnonzero(chosen)

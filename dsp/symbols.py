"""Real entries as complex symbols: two in one symbol, or one as energy on a pair of subcarriers."""

import numpy as np


def pack(entries: np.ndarray) -> np.ndarray:
    """(n,) real to (⌈n / 2⌉,) complex64: an even entry is the real part, the next the imaginary."""
    padded = np.zeros(len(entries) + len(entries) % 2, np.float32)
    padded[: len(entries)] = entries
    return padded.view(np.complex64)


def unpack(symbols: np.ndarray, entries: int) -> np.ndarray:
    """The inverse of `pack`. Symbols beyond the entries are ignored."""
    return np.ascontiguousarray(symbols, np.complex64).ravel().view(np.float32)[:entries]


def two_tone(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(n,) real to (2n,) complex64, with energy |value| on the first of a pair if it is positive
    and on the second if it is negative.

    The phases are random, so that the energies of many devices add up on average.
    """
    phases = np.float32(2 * np.pi) * rng.random(len(values), np.float32)
    tones = np.sqrt(np.abs(values)) * (np.cos(phases) + 1j * np.sin(phases))
    symbols = np.zeros((len(values), 2), np.complex64)
    symbols[np.arange(len(values)), (values < 0).astype(np.intp)] = tones
    return symbols.ravel()


def energy_difference(y: np.ndarray, entries: int) -> np.ndarray:
    """(symbols, subcarriers, antennas) to (entries,): a pair's first energy less its second.

    Averaged over the antennas. The noise cancels on average, so at a mean |h|² of 1 this is an
    unbiased estimate of the sum of the values that `two_tone` was given.
    """
    energy = np.square(np.abs(y)).mean(axis=2).ravel()[: 2 * entries]
    return energy[0::2] - energy[1::2]

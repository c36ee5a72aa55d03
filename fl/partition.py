"""Which training samples each device holds.

Every function returns one array of sample indices for each device. Devices hold different samples
while there are enough, and share samples after that. No device holds a sample twice.
"""

from collections.abc import Sequence

import numpy as np


class _Deck:
    """Samples dealt out in random order, and shuffled again when too few are left."""

    def __init__(self, samples: np.ndarray, rng: np.random.Generator) -> None:
        self._samples, self._rng = samples, rng
        self._left = samples[:0]

    def deal(self, count: int) -> np.ndarray:
        if len(self._left) < count:
            self._left = self._rng.permutation(self._samples)
        hand, self._left = self._left[:count], self._left[count:]
        return hand.astype(np.int32)


def one_class(
    labels: np.ndarray, devices: int, samples: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Device k of K holds class ⌊Ck/K⌋ of C. If K < C it holds classes k, k + K, k + 2K, ..."""
    classes = np.unique(labels)
    piles = min(devices, len(classes))
    decks = [
        _Deck(np.flatnonzero(np.isin(labels, classes[pile::piles])), rng) for pile in range(piles)
    ]
    return [decks[piles * device // devices].deal(samples) for device in range(devices)]


def iid(
    labels: np.ndarray, devices: int, samples: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Every device holds samples of the whole set, at random."""
    deck = _Deck(np.arange(len(labels)), rng)
    return [deck.deal(samples) for _ in range(devices)]


def dirichlet(
    labels: np.ndarray, devices: int, samples: int, rng: np.random.Generator, alpha: float
) -> list[np.ndarray]:
    """Each device's class shares are Dirichlet(α, ..., α): one class as α → 0, even as α → ∞."""
    classes, sizes = np.unique(labels, return_counts=True)
    decks = [_Deck(np.flatnonzero(labels == label), rng) for label in classes]
    shards = []
    for shares in rng.dirichlet(np.full(len(classes), alpha), devices):
        counts = rng.multinomial(samples, shares)
        # Where a class is too small the device holds less of every class, and keeps its shares.
        excess = max(1.0, (counts / sizes).max())
        counts = np.ceil(counts / excess).astype(int)
        shards.append(np.concatenate([d.deal(n) for d, n in zip(decks, counts, strict=True)]))
    return shards


def given(shards: Sequence[np.ndarray], samples: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Every device holds the samples that it came with, or that many of them, at random."""
    return [shard if len(shard) <= samples else _Deck(shard, rng).deal(samples) for shard in shards]

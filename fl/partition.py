"""Which training samples each device holds.

Every function returns one array of sample indices for each device. A device gets `samples` of them,
or all that it may draw from. Devices hold different samples while there are enough, and share
samples after that. No device holds a sample twice.
With `samples=None` every sample is dealt out, to one device.
"""

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np


class _Deck:
    """Samples dealt out in random order. Each is dealt once before any is dealt again."""

    def __init__(self, samples: np.ndarray, rng: np.random.Generator) -> None:
        self._samples, self._rng = samples, rng
        self._left = samples[:0]

    def deal(self, count: int) -> np.ndarray:
        if len(self._left) < count:
            again = self._rng.permutation(self._samples)
            self._left = np.concatenate([self._left, again[~np.isin(again, self._left)]])
        hand, self._left = self._left[:count], self._left[count:]
        return hand.astype(np.int32)

    def hands(self, players: int, count: int | None) -> list[np.ndarray]:
        """That many samples for each player or, for None, all of them in equal parts."""
        if count is None:
            return np.array_split(self.deal(len(self._samples)), players)
        return [self.deal(count) for _ in range(players)]


def one_class(
    labels: np.ndarray, devices: int, samples: int | None, rng: np.random.Generator
) -> list[np.ndarray]:
    """Device k of K holds class ⌊Ck/K⌋ of C. If K < C it holds classes k, k + K, k + 2K, ...

    Samples that have no single class are dealt out as by `iid`.
    """
    if not _are_classes(labels):
        return iid(labels, devices, samples, rng)
    classes = np.unique(labels)
    piles = min(devices, len(classes))
    decks = [
        _Deck(np.flatnonzero(np.isin(labels, classes[pile::piles])), rng) for pile in range(piles)
    ]
    players = np.bincount(piles * np.arange(devices) // devices)
    hands = [deck.hands(count, samples) for deck, count in zip(decks, players, strict=True)]
    return [own if own.size else pile[0] for pile in hands for own in pile]


def iid(
    labels: np.ndarray, devices: int, samples: int | None, rng: np.random.Generator
) -> list[np.ndarray]:
    """Every device holds samples of the whole set, at random."""
    return _Deck(np.arange(len(labels)), rng).hands(devices, samples)


def dirichlet(
    labels: np.ndarray, devices: int, samples: int | None, rng: np.random.Generator, alpha: float
) -> list[np.ndarray]:
    """Each device's class shares are Dirichlet(α, ..., α): one class as α → 0, even as α → ∞.

    What a class is too small to give is drawn from the other classes, in the device's shares.
    To deal out all samples, each class's shares among the devices are, so their sizes differ.
    """
    sizes, decks = _by_class(labels, rng)
    if samples is None:
        counts = rng.multinomial(sizes, rng.dirichlet(np.full(devices, alpha), len(decks))).T
        for empty in np.flatnonzero(counts.sum(axis=1) == 0):
            richest = counts.sum(axis=1).argmax()
            counts[[richest, empty], counts[richest].argmax()] += [-1, 1]
        return [np.concatenate(list(map(_Deck.deal, decks, own))) for own in counts]
    held, left, disjoint = [], sizes.copy(), devices * samples <= len(labels)
    for shares in rng.dirichlet(np.full(len(decks), alpha), devices):
        counts = np.minimum(rng.multinomial(samples, shares), left)
        while missing := min(samples, len(labels)) - counts.sum():
            spare = np.flatnonzero(counts < left)
            if not shares[spare].any():  # at a small α they underflow
                shares[spare] = rng.dirichlet(np.full(len(spare), alpha))
            counts[spare] += rng.multinomial(missing, shares[spare] / shares[spare].sum())
            counts = np.minimum(counts, left)
        left -= counts * disjoint
        held.append(np.concatenate(list(map(_Deck.deal, decks, counts))))
    return held


def shards(
    labels: np.ndarray,
    devices: int,
    samples: int | None,
    rng: np.random.Generator,
    classes: int = 2,
) -> list[np.ndarray]:
    """The pathological non-IID split: each device holds equal shards of exactly `classes` classes.

    The classes are drawn at random, so that all are held by equally many devices, to within one.
    What one of them is too small to give comes from the device's other classes.
    """
    sizes, decks = _by_class(labels, rng)
    if not 1 <= classes <= (most := min(len(decks), samples or len(decks))):
        raise ValueError(
            f"a device{f' of {samples} samples' * bool(samples)} cannot hold {classes} of the "
            f"{len(decks)} classes; set the option classes to a number from 1 to {most}"
        )
    holders, chosen, held = np.zeros(len(decks), int), [], []
    for _ in range(devices):
        chosen.append(own := np.argsort(holders + rng.random(len(decks)))[:classes])
        holders[own] += 1
        if samples:
            counts = _equal_parts(samples, sizes[own])
            held.append(np.concatenate(list(map(_Deck.deal, [decks[c] for c in own], counts))))
    if samples:
        return held
    pieces = [deck.hands(max(1, count), None) for deck, count in zip(decks, holders, strict=True)]
    held = [np.concatenate([pieces[c].pop() for c in own]) for own in chosen]
    return [r if r.size else decks[own[0]].deal(1) for r, own in zip(held, chosen, strict=True)]


for _partition in (one_class, iid, dirichlet, shards):
    vars(_partition)["deals_all"] = True


def given(
    held: Sequence[np.ndarray], samples: int | None, rng: np.random.Generator
) -> list[np.ndarray]:
    """Every device holds the samples that it came with, or that many of them, at random."""
    return [
        _Deck(own, rng).deal(samples) if samples and len(own) > samples else own for own in held
    ]


def as_indices(result: Any, devices: int, total: int) -> list[np.ndarray]:
    """What a partition returned, checked. It may be a dictionary by device, and may hold sets."""
    if isinstance(result, Mapping) and result.keys() == set(range(len(result))):
        result = [result[device] for device in range(len(result))]
    listed = isinstance(result, Iterable) and not isinstance(result, Mapping)
    held = [np.asarray(sorted(x) if isinstance(x, Set) else x) for x in result] if listed else []
    if len(held) != devices:
        raise ValueError(
            f"it returned {f'{len(held)} arrays' if listed else f'a {type(result).__name__}'}; "
            f"return a list with an array of sample indices for each of the {devices} devices"
        )
    for device, own in enumerate(held):
        numeric = own.dtype.kind in "iuf" and own.ndim == 1 and own.size
        if not (numeric and ((own >= 0) & (own < total) & (own % 1 == 0)).all()):
            raise ValueError(
                f"it gave device {device} {own!r:.80}; give each device one or more sample "
                f"indices, as whole numbers from 0 to {total - 1}"
            )
    return [own.astype(np.int32) for own in held]


def _equal_parts(total: int, limits: np.ndarray) -> np.ndarray:
    """Counts that add up to `total` if the `limits` allow it, and are as equal as those allow."""
    counts = np.zeros(len(limits), int)
    while (spare := np.flatnonzero(counts < limits)).size and counts.sum() < total:
        spare = spare[np.argsort(-counts[spare], kind="stable")]
        counts[spare] += (total - counts.sum() + np.arange(len(spare))) // len(spare)
        counts = np.minimum(counts, limits)
    return counts


def _are_classes(labels: np.ndarray) -> bool:
    return labels.ndim == 1 and labels.dtype.kind in "iu"


def _by_class(labels: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, list[_Deck]]:
    """Each class's size, and its samples."""
    if not _are_classes(labels):
        raise ValueError(
            "it deals out classes, but the samples have no single class; use iid, or split the "
            "data by device"
        )
    classes, sizes = np.unique(labels, return_counts=True)
    return sizes, [_Deck(np.flatnonzero(labels == label), rng) for label in classes]

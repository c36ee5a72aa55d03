"""Carry messages between the tiles, in sent order, and the blocks, in gradient order.

A message is a mean stacked on a variance. Arrays of a block are (devices, entries of the block).
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from dsp.payload import Scrambling
from receivers.kernels.compiling import compiled
from receivers.kernels.threads import share_out
from receivers.lowrank import tiles
from receivers.lowrank.blocks import MatrixPrior
from receivers.lowrank.mean import Posterior

# A slope near 1 means that the prior knows almost nothing, and dividing by the rest is unstable.
_MAX_SLOPE = 0.8
_MAX_ODDS = np.float32(_MAX_SLOPE / (1 - _MAX_SLOPE))
_SAMPLE = 512  # entries of a block that its equivalent power is solved on


class Branch:
    """One block's side of the message passing, and where its entries were sent."""

    def __init__(self, block: MatrixPrior) -> None:
        self.block, self.kept = block, Posterior(block)
        shape = len(block.ranks), block.entries.size
        self.places = np.empty(shape, np.uint32)  # in the flattened tiles
        self.signs = np.empty(shape, np.int8)
        self._seen, self._belief = np.zeros((2, 2, *shape), np.float32)

    def denoise(self, tiled: np.ndarray) -> None:
        """Unscramble the channel's message `tiled`, and update the block's belief from it."""
        self._by_devices(_gather, tiled.reshape(2, -1), self._seen)
        matrices = 2, -1, *self.block.entries.shape
        self.block.denoise(self._seen.reshape(matrices), self._belief.reshape(matrices))

    def reply(self, tiled: np.ndarray, step: float) -> None:
        """Move the message `tiled` by `step` towards what the belief adds to the observation."""
        self._by_devices(_reply, self._seen, self._belief, np.float32(step), tiled.reshape(2, -1))

    def keep(self) -> None:
        """Store the present belief in `kept`."""
        self.kept.take(self._seen, self._belief)

    def deliver(self, tiled: np.ndarray) -> None:
        """Scramble the kept estimate into `tiled`."""
        self._by_devices(_scatter, self.kept.mean, tiled.reshape(-1))

    def _by_devices(self, kernel: Callable[..., None], *arguments: object) -> None:
        share_out(partial(kernel, self.places, self.signs, *arguments), *self.places.shape)


def route(
    scrambling: Scrambling, blocks: list[MatrixPrior], symbols: int, subcarriers: int
) -> list[Branch]:
    """A branch for each block, with the places and signs that the scrambling gave its entries."""
    devices, entries = scrambling.order.shape
    of_device, of_symbol = tiles.places(devices, symbols, subcarriers)
    branches = list(map(Branch, blocks))
    sent_as, count = np.zeros(entries, np.intp), np.arange(entries)
    for device, order in enumerate(scrambling.order):
        sent_as[order.astype(np.intp)] = count
        for branch in branches:
            sent = sent_as.take(branch.block.entries).ravel()
            branch.places[device] = of_symbol.take(sent) + of_device[device]
            branch.signs[device] = scrambling.signs[device].take(sent)
    return branches


@compiled
def _scatter(
    places: np.ndarray,
    signs: np.ndarray,
    values: np.ndarray,
    tiled: np.ndarray,
    first: int,
    stop: int,
) -> None:
    for k in range(first, stop):
        for n in range(places.shape[1]):
            tiled[places[k, n]] = values[k, n] * np.float32(signs[k, n])


@compiled
def _gather(
    places: np.ndarray,
    signs: np.ndarray,
    tiled: np.ndarray,
    seen: np.ndarray,
    first: int,
    stop: int,
) -> None:
    for k in range(first, stop):
        for n in range(places.shape[1]):
            seen[0, k, n] = tiled[0, places[k, n]] * np.float32(signs[k, n])
            seen[1, k, n] = tiled[1, places[k, n]]


@compiled
def _reply(
    places: np.ndarray,
    signs: np.ndarray,
    seen: np.ndarray,
    belief: np.ndarray,
    step: np.float32,
    tiled: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """The Onsager correction: take out the part of an estimate that only echoes its observation.

    That part is taken to be a Gaussian prior's, with slope / (1 − slope) = power / noise. Each
    entry's own slope would be more exact, but it is erratic where a sparse prior cannot decide.
    """
    entries = places.shape[1]
    mean, variance = np.empty(entries, np.float32), np.empty(entries, np.float32)
    for k in range(first, stop):
        power = _equivalent_power(belief[1, k], seen[1, k])
        for n in range(entries):
            odds = min(power / seen[1, k, n], _MAX_ODDS)
            own = belief[0, k, n] + odds * (belief[0, k, n] - seen[0, k, n])
            mean[n] = own * np.float32(signs[k, n])
            variance[n] = belief[1, k, n] + odds * odds / (np.float32(1) + odds) * seen[1, k, n]
        for n in range(entries):
            place = places[k, n]
            tiled[0, place] += step * (mean[n] - tiled[0, place])
            tiled[1, place] += step * (variance[n] - tiled[1, place])


@compiled
def _equivalent_power(variance: np.ndarray, noise: np.ndarray) -> np.float32:
    """The power of the Gaussian prior with the same mean slope, which is variance / noise."""
    slope = precision = np.float32(0)
    for n in range(len(noise)):
        slope += variance[n] / noise[n]
        precision += np.float32(1) / noise[n]
    target = min(float(slope) / len(noise), _MAX_SLOPE) + 1e-12
    power = np.float32(target / (1 - target) * len(noise) / precision)
    sample = noise[:_SAMPLE]
    for _ in range(4):
        reached = np.float32(0)
        for n in range(len(sample)):
            reached += power / (power + sample[n])
        power = np.float32(power * target * len(sample) / reached)
    return power

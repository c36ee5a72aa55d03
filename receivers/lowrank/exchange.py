"""Message passing between the channel and the layers' priors, damped when it stops improving."""

from dataclasses import dataclass

import numpy as np

from receivers.lowrank.blocks import Block, cut
from receivers.lowrank.channel import Channel
from receivers.lowrank.compiled import compiled
from receivers.lowrank.routing import Route, routes
from receivers.lowrank.tiles import from_tiles, to_tiles
from receivers.side import SideInfo

_MIN_PASSES, _MAX_PASSES = 4, 20  # the misfit can stand still for a pass or two before it falls
_SETTLED = 0.02  # change in the misfit, which is a natural logarithm: 0.09 dB
_MAX_SETBACKS = 3
_DAMPING = 0.6  # of the step, at each setback


@dataclass(frozen=True)
class Estimate:
    """The symbols, and for each device what the exchange itself believes about them."""

    x: np.ndarray  # (symbols, subcarriers, devices)
    power: np.ndarray  # (devices,): posterior mean of x², which is 1 if the priors are right
    evidence: np.ndarray  # (devices,): the SNR summed over the entries


def exchange(channel: Channel, side: SideInfo, symbols: int, subcarriers: int) -> Estimate:
    """The estimate from the pass whose priors explained y best."""
    blocks = cut(side)
    branches = list(map(_Branch, blocks, routes(side.scrambling, blocks, symbols, subcarriers)))
    prior, seen = np.zeros((2, 2, *channel.shape), np.float32)
    filled = np.arange(symbols * subcarriers).reshape(symbols, 1, subcarriers) < side.entries
    prior[1] = to_tiles(filled.T)  # unit power, so the first pass is LMMSE
    _iterate(channel, branches, prior, seen)

    x = seen[0]  # no longer needed, and of the right shape
    x[:] = 0
    energy, evidence = np.sum([branch.deliver(x) for branch in branches], axis=0)
    return Estimate(from_tiles(x, subcarriers), energy / side.entries, evidence)


class _Branch:
    """One block's side of the exchange. Its arrays end in (devices, rows, columns)."""

    def __init__(self, block: Block, route: Route) -> None:
        shape = (len(route.places), *block.entries.shape)
        self._prior, self._route = block.prior, route
        self._seen, self._belief = np.zeros((2, 2, *shape), np.float32)
        self._kept = np.zeros(shape, np.float32)
        self._totals = np.zeros((2, shape[0]))

    def listen(self, seen: np.ndarray) -> None:
        self._route.gather(seen, self._seen)
        self._prior.denoise(self._seen, self._belief)

    def reply(self, prior: np.ndarray, step: float) -> None:
        self._route.reply(self._seen, self._belief, step, prior)

    def keep(self) -> None:
        _keep(self._seen[1], self._belief, self._kept, self._totals)

    def deliver(self, x: np.ndarray) -> np.ndarray:
        """Write the kept estimate into the tiles. Returns each device's energy and evidence."""
        self._route.scatter(self._kept, x)
        return self._totals


def _iterate(
    channel: Channel, branches: list[_Branch], prior: np.ndarray, seen: np.ndarray
) -> None:
    """A reply leaves out its own observation, so fitting the noise does not lower the misfit."""
    best, last_change, setbacks = np.inf, np.inf, 0
    for passes in range(1, _MAX_PASSES + 1):
        misfit = channel.observe(prior, seen)
        setbacks += misfit >= best
        if setbacks == _MAX_SETBACKS or not np.isfinite(misfit):
            return
        for branch in branches:
            branch.listen(seen)
            if misfit < best:
                branch.keep()
        change = abs(misfit - best)
        if passes >= _MIN_PASSES and _has_settled(change, last_change):
            return
        best, last_change = min(best, misfit), change
        for branch in branches:
            branch.reply(prior, step=_DAMPING**setbacks)


def _has_settled(change: float, last_change: float) -> bool:
    """The misfit has stopped changing, or at this rate of decay it would in the next pass."""
    return change < _SETTLED or change * change < _SETTLED * last_change / 2


@compiled
def _keep(noise: np.ndarray, belief: np.ndarray, kept: np.ndarray, totals: np.ndarray) -> None:
    devices, rows, columns = kept.shape
    for k in range(devices):
        energy = evidence = np.float32(0)
        for i in range(rows):
            for j in range(columns):
                kept[k, i, j] = mean = belief[0, k, i, j]
                energy += mean * mean + belief[1, k, i, j]
                evidence += np.float32(1) / noise[k, i, j]
        totals[0, k], totals[1, k] = energy, evidence

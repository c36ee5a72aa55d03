"""Message passing between the channel and the layers' priors, damped when it stops improving."""

from dataclasses import dataclass

import numpy as np

from receivers.lowrank.blocks import cut
from receivers.lowrank.channel import LmmseStage
from receivers.lowrank.mean import Posterior
from receivers.lowrank.routing import Branch, route
from receivers.lowrank.tiles import from_tiles, to_tiles
from receivers.side import SideInfo

_MIN_PASSES, _MAX_PASSES = 4, 20  # the misfit can stand still for a pass or two before it falls
# The misfit is a natural logarithm, so 0.02 is 0.09 dB.
_STILL = 0.02
# What may be left to gain, from so many entries under the general prior. Those make a pass dear,
# and their mean does not rest on the posteriors alone.
_TOLERANCES = {0: 0.02, 1 << 18: 0.15, 1 << 21: 0.3}
_MAX_SETBACKS = 3
_DAMPING = 0.6  # of the step, at each setback


@dataclass(frozen=True)
class SymbolBeliefs:
    """The symbols, and for each device what the exchange itself believes about them."""

    x: np.ndarray  # (symbols, subcarriers, devices)
    power: np.ndarray  # (devices,): posterior mean of x², which is 1 if the priors are right
    doubt: np.ndarray  # (devices,): the part of that power that is posterior variance
    evidence: np.ndarray  # (devices,): the SNR summed over the entries
    blocks: list[Posterior]


def exchange(channel: LmmseStage, side: SideInfo, symbols: int, subcarriers: int) -> SymbolBeliefs:
    """The estimate from the pass whose priors explained y best."""
    blocks = cut(side)
    branches = route(side.scrambling, blocks, symbols, subcarriers)
    prior, seen = np.zeros((2, 2, *channel.shape), np.float32)
    filled = np.arange(symbols * subcarriers).reshape(symbols, 1, subcarriers) < side.entries
    prior[1] = to_tiles(filled.T)  # unit power, so the first pass is LMMSE
    general = sum(block.general.size * block.entries.size for block in blocks)
    tolerance = max(value for least, value in _TOLERANCES.items() if general >= least)
    _iterate(channel, branches, prior, seen, tolerance)

    x = seen[0]  # no longer needed, and of the right shape
    x[:] = 0
    for branch in branches:
        branch.deliver(x)
    kept = [branch.kept for branch in branches]
    energy, doubt, evidence = np.sum([(k.energy, k.doubt, k.evidence) for k in kept], axis=0)
    power = (energy + doubt) / side.entries
    return SymbolBeliefs(from_tiles(x, subcarriers), power, doubt / side.entries, evidence, kept)


def _iterate(
    channel: LmmseStage,
    branches: list[Branch],
    prior: np.ndarray,
    seen: np.ndarray,
    tolerance: float,
) -> None:
    """A reply leaves out its own observation, so fitting the noise does not lower the misfit."""
    best, last_change, setbacks = np.inf, np.inf, 0
    unkept: list[Branch] = []  # they hold the best pass, which is copied only before it is lost
    for passes in range(1, _MAX_PASSES + 1):
        misfit = channel.observe(prior, seen)
        setbacks += misfit >= best
        if setbacks == _MAX_SETBACKS or not np.isfinite(misfit):
            break
        if misfit >= best:
            _keep(unkept)
        unkept = branches if misfit < best else []
        for branch in branches:
            branch.denoise(seen)
        change = best - misfit
        if passes >= _MIN_PASSES and _has_settled(change, last_change, tolerance):
            break
        best, last_change = min(best, misfit), change
        for branch in branches:
            branch.reply(prior, step=_DAMPING**setbacks)
    _keep(unkept)


def _keep(branches: list[Branch]) -> None:
    for branch in branches:
        branch.keep()


def _has_settled(change: float, last_change: float, tolerance: float) -> bool:
    """The misfit has stopped falling, or at this rate of decay all later passes gain little."""
    if 0 < change < last_change:
        return change * change / (last_change - change) < tolerance
    return abs(change) < _STILL

"""Message passing between the channel and the layers' priors, and the guard around it."""

from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from receivers.arguments import checked
from receivers.lowrank.blocks import Block, cut
from receivers.lowrank.channel import Channel
from receivers.lowrank.routing import Route, routes
from receivers.lowrank.tiles import from_tiles, to_tiles
from receivers.side import SideInfo

_MAX_PASSES = 20
_SETTLED = 0.02  # change in the misfit, a natural logarithm: 0.09 dB
_MAX_SETBACKS = 3
_DAMPING = 0.6  # of the step, at each setback


def lowrank(y: np.ndarray, h: np.ndarray, noise_var: float, side: SideInfo) -> np.ndarray:
    """Decode a whole frame, knowing that a dense layer's gradient has rank ≤ the batch size.

    y: complex (symbols, subcarriers, antennas). h: complex (subcarriers, antennas, devices).
    noise_var: complex noise power per antenna. Returns float32 (symbols, subcarriers, devices).
    Nothing is kept from one call to the next.
    """
    y, h, noise_var = checked(y, h, noise_var)
    shape = (*y.shape[:2], h.shape[2])
    side.check(*shape)
    heard = np.flatnonzero((side.norms > 0) & h.any(axis=(0, 1)))
    if not (side.entries and heard.size):
        return np.zeros(shape, np.float32)
    if heard.size < shape[2]:
        x = np.zeros(shape, np.float32)
        x[:, :, heard] = lowrank(y, h[:, :, heard], noise_var, _only(side, heard))
        return x
    # BLAS rounds differently on several threads, and these matrices are too small to gain by them.
    with _thread_pools().limit(limits=1, user_api="blas"):
        return _decode(Channel(y, h, noise_var), side, *shape[:2])


def _only(side: SideInfo, devices: np.ndarray) -> SideInfo:
    scrambling = side.scrambling.rows(devices.tolist())
    norms, batch_sizes = side.norms[devices], side.batch_sizes[devices]
    return replace(side, scrambling=scrambling, norms=norms, batch_sizes=batch_sizes)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class _Branch:
    """One block's side of the exchange. Its arrays are (devices, rows, columns)."""

    def __init__(self, block: Block, route: Route) -> None:
        shape = (len(route.places), *block.entries.shape)
        self._prior, self._route = block.prior, route
        self._seen, self._belief = np.zeros((2, 2, *shape), np.float32)
        self._kept = np.zeros(shape, np.float32)

    def listen(self, seen: np.ndarray, keep: bool) -> None:
        self._route.gather(seen, self._seen)
        self._prior.denoise(self._seen, self._belief)
        if keep:
            self._kept[:] = self._belief[0]

    def reply(self, prior: np.ndarray, step: float) -> None:
        self._route.reply(self._seen, self._belief, step, prior)

    def deliver(self, x: np.ndarray) -> None:
        self._route.scatter(self._kept, x)


def _decode(channel: Channel, side: SideInfo, symbols: int, subcarriers: int) -> np.ndarray:
    blocks = cut(side)
    branches = list(map(_Branch, blocks, routes(side.scrambling, blocks, symbols, subcarriers)))
    prior, seen = np.zeros((2, 2, *channel.shape), np.float32)
    filled = np.arange(symbols * subcarriers).reshape(symbols, 1, subcarriers) < side.entries
    prior[1] = to_tiles(filled.T)  # unit power, so the first pass is LMMSE
    _exchange(channel, branches, prior, seen)

    x = seen[0]
    x[:] = 0
    for branch in branches:
        branch.deliver(x)
    # The truth has a known norm, so pulling a longer estimate back to it can only help.
    energy = np.einsum("tksn,tksn->tk", x, x).sum(axis=0) / side.entries
    x /= np.sqrt(np.maximum(energy, 1))[:, None, None]
    return from_tiles(x, subcarriers)


def _exchange(
    channel: Channel, branches: list[_Branch], prior: np.ndarray, seen: np.ndarray
) -> None:
    """Leave in each branch its estimate from the pass whose priors explained y best.

    A reply leaves out its own observation, so fitting the noise does not lower the misfit.
    """
    best, setbacks = np.inf, 0
    for _ in range(_MAX_PASSES):
        misfit = channel.observe(prior, seen)
        improved = misfit < best
        setbacks += not improved
        if setbacks == _MAX_SETBACKS or not np.isfinite(misfit):
            return
        for branch in branches:
            branch.listen(seen, keep=improved)
        if abs(misfit - best) < _SETTLED:
            return
        best = min(best, misfit)
        for branch in branches:
            branch.reply(prior, step=_DAMPING**setbacks)

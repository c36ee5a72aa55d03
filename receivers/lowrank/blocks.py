"""Cut a frame's gradient entries into matrices, and choose a prior for each device's."""

import math

import numpy as np

from receivers.lowrank.factors import LowRankPlusSparse
from receivers.lowrank.outer import OuterProduct
from receivers.side import Layer, SideInfo


class MatrixPrior:
    """Some of a frame's entries, arranged as a matrix, and what is assumed of them.

    `entries` is (rows, columns): positions in the frame, in gradient order. `ranks` is the rank
    that each device is said to have at most, or 0.
    """

    def __init__(self, entries: np.ndarray, ranks: np.ndarray, has_bias: bool = False) -> None:
        self.entries, self.ranks = entries, ranks
        self.general = np.flatnonzero(ranks != 1)  # the devices not taken for rank one at present
        single = np.flatnonzero(ranks == 1)
        self._outer = OuterProduct(entries.shape, single, has_bias) if single.size else None
        self._factors = LowRankPlusSparse(entries.shape, ranks)

    def denoise(self, seen: np.ndarray, belief: np.ndarray) -> None:
        """Update `belief`, a mean and a variance, from `seen`, a value and its noise.

        Both are (2, devices, rows, columns). A rank of one is believed until `seen` contradicts it.
        """
        if self._outer:
            contradicted = self._outer.denoise(seen, belief)
            self.general = np.union1d(np.flatnonzero(self.ranks != 1), contradicted)
        self._factors.denoise(seen, belief, self.general)


def cut(side: SideInfo) -> list[MatrixPrior]:
    """A block for the whole rows of each layer, and a single row of all that is left over."""
    unbounded = np.zeros_like(side.batch_sizes)
    free = np.ones(side.entries, bool)
    blocks = []
    for layer in side.layers:
        entries = _whole_rows(layer, side.start, side.entries)
        if min(entries.shape) >= 2 and free[entries].all():
            free[entries] = False
            ranks = side.batch_sizes if layer.kind == "dense" else unbounded
            blocks.append(
                MatrixPrior(entries, ranks, entries.shape[1] > math.prod(layer.shape[1:]))
            )
    if free.any():
        blocks.append(MatrixPrior(np.flatnonzero(free)[None], unbounded))
    return blocks


def _whole_rows(layer: Layer, start: int, count: int) -> np.ndarray:
    """The layer's rows that lie in the frame. The bias is the last column if it is there too."""
    if len(layer.shape) < 2 or 0 in layer.shape:
        return np.empty((0, 0), int)
    columns = math.prod(layer.shape[1:])
    offset = layer.start - start
    first, stop = max(0, -(offset // columns)), min(layer.shape[0], (count - offset) // columns)
    if stop <= first:
        return np.empty((0, 0), int)
    rows = np.arange(first, stop)[:, None]
    entries = offset + rows * columns + np.arange(columns)
    if layer.bias_start is not None:
        bias = layer.bias_start - start + rows
        if bias[0] >= 0 and bias[-1] < count:
            return np.hstack([entries, bias])
    return entries

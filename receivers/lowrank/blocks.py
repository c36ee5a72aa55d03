"""Cut a frame's gradient entries into matrices, and choose a prior for each."""

import math
from dataclasses import dataclass

import numpy as np

from receivers.lowrank.factors import LowRankPlusSparse
from receivers.lowrank.outer import OuterProduct
from receivers.side import Layer, SideInfo


@dataclass(frozen=True)
class Block:
    """Some of a frame's entries, arranged as a matrix, and what is assumed of them."""

    entries: np.ndarray  # (rows, columns): positions in the frame, in gradient order
    prior: OuterProduct | LowRankPlusSparse


def cut(side: SideInfo) -> list[Block]:
    """A block for the whole rows of each layer, and a single row of all that is left over."""
    unbounded = np.zeros_like(side.batch_sizes)
    free = np.ones(side.entries, bool)
    blocks = []
    for layer in side.layers:
        entries = _whole_rows(layer, side.start, side.entries)
        if min(entries.shape) >= 2 and free[entries].all():
            free[entries] = False
            blocks.append(_block(entries, side.batch_sizes if layer.kind == "dense" else unbounded))
    if free.any():
        blocks.append(_block(np.flatnonzero(free)[None], unbounded))
    return blocks


def _block(entries: np.ndarray, ranks: np.ndarray) -> Block:
    """`ranks` bounds each device's rank, or is 0 where nothing does."""
    if (ranks == 1).all():
        return Block(entries, OuterProduct())
    wide = entries.T if entries.shape[0] > entries.shape[1] else entries
    return Block(wide, LowRankPlusSparse(wide.shape, ranks))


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

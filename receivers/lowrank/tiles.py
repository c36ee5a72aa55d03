"""The layout of everything that is in the order in which it was sent.

Subcarrier f is lane f % LANES of tile f // LANES, and the lanes are an array's last axis. Loops
over them become vector instructions, and one tile's channel stays in the cache.
"""

import numpy as np

LANES = 64


def to_tiles(values: np.ndarray) -> np.ndarray:
    """(subcarriers, a, b) to float32 (tiles, a, b, LANES), padded with zeros."""
    tiles = np.zeros((-(-len(values) // LANES), *values.shape[1:], LANES), np.float32)
    for index, tile in enumerate(tiles):
        part = values[index * LANES : (index + 1) * LANES]
        tile[..., : len(part)] = part.transpose(1, 2, 0)
    return tiles


def from_tiles(tiles: np.ndarray, subcarriers: int) -> np.ndarray:
    """(tiles, devices, symbols, LANES) to (symbols, subcarriers, devices)."""
    _, devices, symbols, _ = tiles.shape
    grid = tiles.transpose(2, 0, 3, 1).reshape(symbols, -1, devices)
    return np.ascontiguousarray(grid[:, :subcarriers])


def places(devices: int, symbols: int, subcarriers: int) -> tuple[np.ndarray, np.ndarray]:
    """Device k's n-th symbol is at `of_device[k] + of_symbol[n]` in the flattened tiles."""
    symbol, subcarrier = np.divmod(np.arange(symbols * subcarriers), subcarriers)
    tile, lane = np.divmod(subcarrier, LANES)
    return np.arange(devices) * symbols * LANES, (tile * devices * symbols + symbol) * LANES + lane

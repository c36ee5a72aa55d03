"""`.npy` and `.npz`. Only headers are read until an array is asked for."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from testbed.setup.arrays.tree import Tree, stored


def read_npy(path: Path) -> dict[str, Tree]:
    """The one array, under the file's name."""
    with path.open("rb") as file:
        shape, dtype = _header(file)
    if dtype.hasobject:
        raise ValueError("it holds Python objects, which are never unpickled")
    return {path.stem: stored(shape, dtype, partial(np.load, path, allow_pickle=False))}


def read_npz(file: IO[bytes]) -> dict[str, Tree]:
    """The archive's members."""
    archive = zipfile.ZipFile(file)

    def load(member: str) -> np.ndarray:
        with archive.open(member) as stream:
            return npy.read_array(stream, allow_pickle=False)

    tree: dict[str, Tree] = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as stream:
                tree[member.removesuffix(".npy")] = stored(*_header(stream), partial(load, member))
        else:
            tree[member] = "no array"
    return tree


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if min(shape, default=0) < 0:
        raise ValueError(f"an array's shape is {shape}")
    return shape, dtype

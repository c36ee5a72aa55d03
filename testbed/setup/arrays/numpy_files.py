"""`.npy` and `.npz`. Only headers are read until an array is asked for."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from fl.data.npy import read_header, read_member
from testbed.setup.arrays.tree import Tree, stored


def read_npy(path: Path) -> dict[str, Tree]:
    """The one array, under the file's name."""
    with path.open("rb") as file:
        shape, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError("it holds Python objects, which are never unpickled")
    return {path.stem: stored(shape, dtype, partial(np.load, path, allow_pickle=False))}


def read_npz(file: IO[bytes]) -> dict[str, Tree]:
    """The archive's members."""
    archive = zipfile.ZipFile(file)
    tree: dict[str, Tree] = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as stream:
                load = partial(read_member, archive, member)
                tree[member.removesuffix(".npy")] = stored(*read_header(stream), load)
        else:
            tree[member] = "no array"
    return tree

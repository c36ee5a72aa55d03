"""NumPy's `.npy` format, alone or as a member of an `.npz` archive. Nothing is unpickled."""

from typing import IO
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type that an array claims, to be checked before any memory is allocated."""
    is_first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(stream)
    if min(shape, default=0) < 0:
        raise ValueError(f"an array's shape is {shape}")
    return shape, dtype


def read_member(archive: ZipFile, member: str) -> np.ndarray:
    """The array in one member of the archive, such as `x.npy`."""
    with archive.open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)

"""The named arrays of a NumPy, MATLAB or HDF5 file. Nothing in a file is unpickled or run."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from testbed.setup.arrays import hdf5, matlab, numpy_files
from testbed.setup.arrays.tree import Contents, Stored, check_size, flatten, unreadable

__all__ = ["Contents", "Stored", "check_size", "opened"]


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Contents]:
    """What the file holds. Its arrays can be read inside the block. ValueError if it is damaged."""
    with contextlib.ExitStack() as stack:
        with unreadable():
            file = stack.enter_context(path.open("rb"))
            start = file.read(hdf5.SIGNATURE_REACH)
            if start.startswith(b"\x93NUMPY"):
                tree = numpy_files.read_npy(path)
            elif path.suffix.lower() in (".npy", ".npz"):
                tree = numpy_files.read_npz(file)
            elif path.suffix.lower() == ".mat" and not hdf5.is_hdf5(start):
                tree = matlab.read(file)
            else:
                tree = hdf5.read(path, stack)
            contents = flatten(tree)
        yield contents

"""The IDX files of MNIST and its relatives, gzipped or not."""

import gzip
import io
import math
import struct
import zlib
from pathlib import Path

import numpy as np

from fl.data.samples import MAX_BYTES

_UNSIGNED_BYTES = 0x08
_CHUNK_BYTES = 1 << 20


def read_idx(path: Path, dimensions: int) -> np.ndarray:
    """The uint8 array in an IDX file: 3 dimensions for images, 1 for labels."""
    try:
        with path.open("rb") as file:
            # Browsers unpack downloads without renaming them, so the content decides.
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            return _read_array(gzip.GzipFile(fileobj=file) if packed else file, dimensions)
    except EOFError as error:
        raise ValueError(f"{path} is truncated; download or copy it again") from error
    except (OSError, ValueError, zlib.error) as error:
        raise ValueError(f"{path} cannot be read: {error}; download or copy it again") from error


def _read_array(file: io.BufferedIOBase, dimensions: int) -> np.ndarray:
    header = file.read(4 + 4 * dimensions)
    if not bytes([0, 0, _UNSIGNED_BYTES, dimensions]).startswith(header[:4]):
        kind = "labels" if dimensions == 1 else "images"
        raise ValueError(f"it starts with {header[:4]!r}, so it is not an IDX file of {kind}")
    if len(header) < 4 + 4 * dimensions:
        raise EOFError
    shape = struct.unpack(f">{dimensions}I", header[4:])
    if not 0 < math.prod(shape) <= MAX_BYTES:
        raise ValueError(f"its header gives the shape {shape}, which is empty or over 4 GiB")
    values = np.empty(math.prod(shape), np.uint8)
    # In chunks, because gzip would otherwise hold a second copy of the whole array.
    for start in range(0, len(values), _CHUNK_BYTES):
        chunk = values[start : start + _CHUNK_BYTES]
        if file.readinto(chunk.data) < len(chunk):
            raise EOFError
    if file.read(1):  # also makes gzip verify its checksum
        raise ValueError(f"it holds more than the shape {shape} in its header")
    return values.reshape(shape)

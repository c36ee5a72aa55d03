"""Keeps two programs on one host from retuning or muting each other's radio."""

import contextlib
import errno
import hashlib
import socket
import sys
from collections.abc import Iterator

from testbed.errors import RunError


@contextlib.contextmanager
def claim(uri: str, side: str) -> Iterator[None]:
    """Hold one side of a radio, or raise RunError. Only Linux is guarded.

    The claim is a name in the abstract socket namespace, which needs no file and ends with its
    process however that dies. The socket never listens.
    """
    if sys.platform != "linux":
        yield
        return
    with socket.socket(socket.AF_UNIX) as name:
        try:
            name.bind(f"\0airgrad {side} {hashlib.sha256(uri.encode()).hexdigest()}")
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise RunError(
                    f"the {side.upper()} side of {uri} is in use by another airgrad on this host; "
                    "stop the program that streams with it"
                ) from error
        yield

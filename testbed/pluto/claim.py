"""Keeps two programs on one host from retuning or muting each other's radio."""

import contextlib
import errno
import hashlib
import socket
import sys
from collections.abc import Callable, Iterator

from testbed.radios.driver import RadioFault

STOP_THE_OTHER = "stop the program that streams with it"


@contextlib.contextmanager
def claim(uri: str, side: str) -> Iterator[Callable[[], None]]:
    """Hold one side of a radio, or raise RadioFault. Only Linux is guarded.

    Gives a function that lets go of it early. The claim is a name in the abstract socket
    namespace, which needs no file and ends with its process however that dies. Nothing is ever read
    from the socket.
    """
    if sys.platform != "linux":
        yield lambda: None
        return
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as name:
        try:
            name.bind(_address(uri, side))
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                held = f"the {side.upper()} side of {uri} is in use by another airgrad on this host"
                raise RadioFault(held, STOP_THE_OTHER) from error
        yield name.close


def claimed(uri: str, side: str) -> bool:
    """Whether an airgrad on this host holds that side of a radio."""
    if sys.platform != "linux":
        return False
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        return probe.connect_ex(_address(uri, side)) == 0


def _address(uri: str, side: str) -> str:
    return f"\0airgrad {side} {hashlib.sha256(uri.encode()).hexdigest()}"

"""Keeping the interpreter from holding up the threads that stream."""

import gc
import sys

_SWITCH_S = 0.0005


def shorten_pauses() -> None:
    """For a process that exists to stream: call it once everything is imported and loaded.

    A full garbage collection stops every thread while it visits each object, which takes longer
    than a radio's queue lasts once torch is loaded. Frozen objects are not visited. And a thread
    that comes back from libiio waits for the interpreter's lock, by default for 5 ms in each call.
    """
    gc.collect()
    gc.freeze()
    sys.setswitchinterval(_SWITCH_S)

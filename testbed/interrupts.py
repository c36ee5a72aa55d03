"""Ctrl-C, SIGTERM and a closed terminal all unwind the stack, so that every `finally` runs."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator

PATIENCE_S = 5.0

_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


@contextlib.contextmanager
def raising_once() -> Iterator[None]:
    """Raise KeyboardInterrupt on a signal, but not again while the clean-up has time to finish.

    A second Ctrl-C would otherwise cut short the very code that silences the transmitters.
    """
    raised_at = -PATIENCE_S

    def interrupt(number: int, frame: object) -> None:
        nonlocal raised_at
        if time.monotonic() - raised_at >= PATIENCE_S:
            raised_at = time.monotonic()
            raise KeyboardInterrupt

    with contextlib.ExitStack() as restore:
        for number in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
            # `nohup` asks for hang-ups to be ignored.
            if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
                restore.callback(signal.signal, number, signal.signal(number, interrupt))
        yield

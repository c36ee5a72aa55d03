"""The loop of a node and of the receiver: say hello, then answer the server's requests."""

import contextlib
import logging
import math
from collections import deque
from collections.abc import Callable, Iterator

from testbed import startup
from testbed.errors import InputError, RunError, collected_warnings
from testbed.net.messages import Hello, Message, Stop
from testbed.net.patience import Patience
from testbed.net.sockets import Spoke

_HEARTBEAT_S = 0.4  # two of them make one step of a `Patience`
_MAX_NOTES = 1000


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.waiting: deque[str] = deque(maxlen=_MAX_NOTES)

    def emit(self, record: logging.LogRecord) -> None:
        self.waiting.append(record.getMessage()[:2000])


@contextlib.contextmanager
def noting() -> Iterator[Callable[[], list[str]]]:
    """Keep what the testbed logs meanwhile. The function hands over what is new."""
    logger, notes = logging.getLogger("testbed"), _Notes()
    level = logger.level
    logger.addHandler(notes)
    logger.setLevel(logging.INFO)
    try:
        yield lambda: [notes.waiting.popleft() for _ in range(len(notes.waiting))]
    finally:
        logger.removeHandler(notes)
        logger.setLevel(level)


def serve(
    server: Spoke,
    hello: Hello,
    answer: Callable[[Message], Message | None],
    new_notes: Callable[[], list[str]],
    patience_s: float | None = None,
) -> None:
    """Serve until told to stop.

    A node that is no child of the server has `patience_s`. It repeats its hello while idle,
    so that the two can start in any order, and gives up once the server is silent for that long.
    """
    startup.end()
    greeted, patience = False, Patience(patience_s or math.inf)
    while True:
        greeted = greeted or server.send(hello, _HEARTBEAT_S)
        request = server.receive(_HEARTBEAT_S)
        if isinstance(request, Stop):
            if request.reason:
                raise InputError(f"the server refuses this device: {request.reason}")
            return
        if request is not None:
            with collected_warnings() as warned:
                reply = answer(request)
            if reply:
                stamp = {"ticket": request.ticket, "notes": reply.notes + new_notes()}
                stamp["warnings"] = warned()
                server.send(reply.model_copy(update=stamp), _HEARTBEAT_S)
            patience = Patience(patience_s or math.inf)
        elif patience_s is not None:
            greeted = False
            if patience.over:
                raise RunError(
                    f"the server has not answered for {patience_s:g} s; start `airgrad server` "
                    "with the same network.host, port and keys, or raise network.join_timeout_s"
                )

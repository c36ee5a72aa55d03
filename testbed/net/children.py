"""Child processes that cannot outlive their parent.

A child's standard input is its lifeline. However the parent ends, `kill -9` included, the pipe
closes, and the child unwinds and exits.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Mapping

GRACE_S = 8.0  # libiio takes up to 5 s to give up on a radio
# Sums that BLAS splits among threads are rounded differently for each number of them.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Child:
    """Runs `python -m module`, and hands it one line of text."""

    def __init__(self, module: str, line: str, environment: Mapping[str, str]) -> None:
        # With -P and the parent's path, the child imports what the parent does and nothing else.
        path = os.pathsep.join(entry or os.getcwd() for entry in sys.path)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            env={**os.environ, **environment, "PYTHONPATH": path},
            process_group=0,  # Ctrl-C is for the parent, which then stops its children in order
        )
        self.pid = self._process.pid
        assert self._process.stdin
        self._lifeline = self._process.stdin
        with contextlib.suppress(BrokenPipeError):
            self._lifeline.write(line.encode() + b"\n")
            self._lifeline.flush()

    def ending(self) -> str | None:
        """How the child ended, such as "was killed by SIGKILL". None while it runs."""
        status = self._process.poll()
        if status is None:
            return None
        if status >= 0:
            return f"exited with status {status}"
        hint = ", perhaps for lack of memory" if -status == signal.SIGKILL else ""
        return f"was killed by {signal.Signals(-status).name}{hint}"


def stop(children: Iterable[Child]) -> None:
    """Ask all to end, and kill those that take longer than they may."""
    children = list(children)
    for child in children:
        with contextlib.suppress(BrokenPipeError):
            child._lifeline.close()
        child._process.send_signal(signal.SIGCONT)  # a stopped process would never notice
    deadline = time.monotonic() + GRACE_S + 1
    for child in children:
        try:
            child._process.wait(max(0.0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            child._process.kill()
            child._process.wait()


def follow_parent(grace_s: float) -> None:
    """In a child: send itself SIGTERM when the lifeline closes, and exit `grace_s` later anyway."""
    main = threading.get_ident()

    def watch() -> None:
        while os.read(sys.stdin.fileno(), 4096):
            pass
        signal.pthread_kill(main, signal.SIGTERM)
        time.sleep(grace_s)
        os._exit(1)

    threading.Thread(target=watch, name="lifeline", daemon=True).start()

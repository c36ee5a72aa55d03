"""Starting, watching and stopping child processes, which cannot outlive their parent.

Parent and child talk in lines of JSON over the child's standard input and output. A child unwinds
and exits when it is told to, or when its parent is gone, by `kill -9` too. Neither depends on a
pipe being closed, because a fork of the parent keeps every pipe open.
"""

import contextlib
import gc
import json
import os
import queue
import runpy
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, NoReturn

from threadpoolctl import threadpool_limits

from testbed.parts import given
from testbed.system import raising_once

GRACE_S = 10.0  # to unwind; libiio takes up to 5 s to give up on a radio
# Sums that BLAS splits among threads are rounded differently for each number of them.
ONE_THREAD = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    **dict.fromkeys(("BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"),  # the last is Apple's
}
# Any of these stops glibc from adapting its thresholds, so that every large array is mapped and
# unmapped anew. Dask's nanny sets the first, also in the process that starts a local cluster.
_MALLOC_TUNING = (
    *("MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_", "MALLOC_TOP_PAD_", "MALLOC_MMAP_MAX_"),
)
_POLL_S = 0.1
_forks: dict[str, list["Child"]] = {}  # by module, until they are taken


class Child:
    """Runs `python -m module`, which calls `serve`.

    It imports what its parent does and nothing else, unless it has a working `folder` of its own.
    A `fork` runs the module in a copy of this process, and not in a new interpreter.
    """

    def __init__(self, module: str, folder: Path | None = None, fork: bool = False) -> None:
        path = os.pathsep.join(entry or os.getcwd() for entry in sys.path)
        inherited = {name: text for name, text in os.environ.items() if name not in _MALLOC_TUNING}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", module, str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=folder,
            env=inherited | ONE_THREAD | ({} if folder else {"PYTHONPATH": path}),
            process_group=0,  # Ctrl-C is for the parent, which then stops its children in order
            preexec_fn=partial(_run_in_fork, module, os.getpid()) if fork else None,
        )
        self.pid = self._process.pid
        self._parent = os.getpid()
        self._writing = threading.Lock()

    def tell(self, request: Any, *, objects: bool = True) -> None:
        """Hand over a request, with the caller's Python `objects` that it names."""
        packed = given.pack(json.dumps(request)) if objects else {}
        self._write(json.dumps([request, packed]).encode())

    def ask(self, request: Any, *, objects: bool = True) -> Any:
        """The child's answer. None if it ended first, and then `ending` says how."""
        self.tell(request, objects=objects)
        assert self._process.stdout
        with contextlib.suppress(ValueError):  # cut short, or closed by `stop`
            return json.loads(self._process.stdout.readline())
        self._process.wait()
        return None

    @property
    def killed(self) -> bool:
        """Whether it ended by SIGKILL, which is what the kernel sends when memory runs out."""
        return self._process.poll() == -signal.SIGKILL

    def ending(self) -> str | None:
        """How the child ended, such as "was killed by SIGKILL". None while it runs."""
        status = self._process.poll()
        if status is None:
            return None
        if status >= 0:
            return f"exited with status {status}"
        hint = ", perhaps for lack of memory" if self.killed else ""
        return f"was killed by {signal.Signals(-status).name}{hint}"

    def dismiss(self) -> None:
        """Tell the child to end, even in the middle of a request, and do not wait."""
        self._process.send_signal(signal.SIGCONT)  # a stopped process would never notice
        self._write(b"")

    def _write(self, line: bytes) -> None:
        assert self._process.stdin
        with self._writing, contextlib.suppress(BrokenPipeError, ValueError):
            self._process.stdin.write(line + b"\n")
            self._process.stdin.flush()


@contextlib.contextmanager
def forked(module: str, count: int) -> Iterator[None]:
    """Fork children for `take`, which need not import again what this process has imported.

    None is forked unless Linux shows that this process has a single thread.
    """
    waiting = _forks[module] = []
    try:
        if len(list(Path("/proc/self/task").glob("*"))) == 1:
            waiting.extend(Child(module, fork=True) for _ in range(count))
        yield
    finally:
        stop(_forks.pop(module))


def take(module: str) -> Child:
    """A child that was `forked`, or else a new one."""
    return _forks[module].pop(0) if _forks.get(module) else Child(module)


def _run_in_fork(module: str, parent: int) -> NoReturn:
    """In place of `exec`, once `Popen` has set up the pipes and the process group."""
    try:
        gc.freeze()  # inherited garbage must not close a descriptor whose number is used again
        # `Popen` waits until one of these is closed.
        os.closerange(3, 1 + max(map(int, os.listdir("/proc/self/fd"))))
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # `Popen` has reset this and the collector
        gc.enable()
        os.environ |= ONE_THREAD
        threadpool_limits(1)  # for the libraries that are loaded already
        sys.argv[1:] = [str(parent)]
        runpy.run_module(module, run_name="__main__")
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)


def stop(children: Iterable[Child]) -> None:
    """Dismiss all, wait until they are gone, and kill those that take longer than they may.

    A fork that unwinds its copy of the parent's stack leaves the parent's children alone.
    """
    children = [child for child in children if child._parent == os.getpid()]
    for child in children:
        child.dismiss()
    deadline = time.monotonic() + GRACE_S + 1
    for process in (child._process for child in children):
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(max(0.0, deadline - time.monotonic()))
        process.kill()
        with contextlib.suppress(BrokenPipeError), process:  # closes the pipes, and waits
            pass


def serve(answer: Callable[[Any], Any], grace_s: Callable[[], float] = lambda: GRACE_S) -> NoReturn:
    """In a child: answer each request until it is time to end.

    That raises KeyboardInterrupt in `answer`, which then has `grace_s()` to clean up.
    """
    # Private copies, so that a user's `print` and the child's own children cannot touch the pipes.
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    requests: queue.Queue[Any] = queue.Queue()
    dismissed, status = threading.Event(), 0
    with raising_once():
        try:
            threading.Thread(
                target=_read, args=(incoming, requests, dismissed), daemon=True
            ).start()
            threading.Thread(target=_watch, args=(dismissed, grace_s), daemon=True).start()
            while True:
                request, objects = requests.get()
                given.unpack(objects)
                print(json.dumps(answer(request)), file=outgoing, flush=True)
        except (KeyboardInterrupt, BrokenPipeError):
            pass
        except SystemExit as ending:
            status = int(bool(ending.code))
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(status)  # all is closed by now, and unloading torch would take another second


def _read(incoming: IO[bytes], requests: "queue.Queue[Any]", dismissed: threading.Event) -> None:
    with contextlib.suppress(ValueError):  # an empty line, or the end
        while True:
            requests.put(json.loads(incoming.readline()))
    dismissed.set()


def _watch(dismissed: threading.Event, grace_s: Callable[[], float]) -> None:
    while os.getppid() == int(sys.argv[1]) and not dismissed.wait(_POLL_S):
        pass
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    time.sleep(grace_s())
    os._exit(1)

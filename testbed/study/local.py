"""Running cells in worker processes on this machine."""

import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

from testbed.net.children import ONE_THREAD
from testbed.setup.memory import available_bytes
from testbed.study.cells import Cell, Json
from testbed.study.worker import UNWIND_S

_WORKER_BYTES = 1e9  # torch, the kernels and a small job


class Worker:
    """One worker process, started when it is first needed and again after a crash."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()
        self._dismissed = False

    def ask(self, request: Json) -> Json:
        """The answer of `testbed.study.worker`. If the process dies, an error that says how."""
        with self._lock:
            if self._dismissed:
                return {"error": "the sweep was stopped"}
            if self._process is None or self._process.poll() is not None:
                self._process = self._start()
            process = self._process
            assert process.stdin
            assert process.stdout
            with contextlib.suppress(BrokenPipeError):
                process.stdin.write(json.dumps(request).encode() + b"\n")
                process.stdin.flush()
        line = process.stdout.readline()
        return json.loads(line) if line.endswith(b"\n") else {"error": _death(process.wait())}

    def dismiss(self) -> None:
        """Tell the process to end, even in the middle of a cell."""
        with self._lock, contextlib.suppress(BrokenPipeError):
            self._dismissed = True
            if self._process and self._process.stdin:
                self._process.stdin.close()

    def close(self) -> None:
        """Dismiss the process, and wait until it is gone."""
        self.dismiss()
        if self._process:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(UNWIND_S)
            self._process.kill()
            self._process.wait()

    def _start(self) -> "subprocess.Popen[bytes]":
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "testbed.study.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=self._folder,
            env=os.environ | ONE_THREAD,
            start_new_session=True,  # Ctrl-C must not look like a failed cell
        )


class LocalPool:
    """Runs cells on `count` workers. By default one a core, as far as the memory goes."""

    def __init__(self, count: int | None) -> None:
        self._free_bytes = None if count else available_bytes()
        self._workers = [Worker() for _ in range(count or _cores())]
        self.make_room(_WORKER_BYTES)

    def __str__(self) -> str:
        return f"{len(self._workers)} local worker(s)"

    def make_room(self, cell_bytes: float) -> None:
        """Keep only as many workers as can hold such a cell each, unless the user chose."""
        while self._free_bytes and len(self._workers) > max(1, self._free_bytes // cell_bytes):
            self._workers.pop().close()

    def run(self, cells: Sequence[Cell]) -> Iterator[tuple[Cell, Json]]:
        """Each cell with its answer, as they finish."""
        idle: queue.LifoQueue[Worker] = queue.LifoQueue()
        for worker in reversed(self._workers):
            idle.put(worker)

        def ask(cell: Cell) -> Json:
            worker = idle.get()
            try:
                return worker.ask(cell.request())
            finally:
                idle.put(worker)

        threads = ThreadPoolExecutor(len(self._workers))
        try:
            futures = {threads.submit(ask, cell): cell for cell in cells}
            for future in as_completed(futures):
                yield futures.pop(future), future.result()
        finally:
            threads.shutdown(wait=False, cancel_futures=True)

    def close(self) -> None:
        """Stop all workers."""
        for worker in self._workers:
            worker.dismiss()
        for worker in self._workers:
            worker.close()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _death(status: int) -> str:
    if status >= 0:
        return f"its worker ended with status {status} before the cell was done"
    hint = "; if memory ran out, lower --workers" if status == -signal.SIGKILL else ""
    return f"its worker died of signal {-status} ({signal.strsignal(-status)}){hint}"

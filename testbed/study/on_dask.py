"""What runs inside a Dask worker: it unpacks a cell's files and hands the cell to a process.

That is the same process as in a local sweep. So the numbers are the same, a Dask worker may have
many threads although torch's seeds are global, and a cell that crashes takes no Dask worker along.
"""

import contextlib
import io
import json
import tempfile
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

from testbed.errors import RunError
from testbed.study.cells import Json, put
from testbed.study.inputs import CODE
from testbed.study.local import Worker

_IDLE_S = 20.0  # the client may be killed, so nobody can be relied on to say that a sweep is over


class _Seat:
    """A worker process with its own folder. It serves one sweep only: modules stay loaded."""

    def __init__(self, sweep: str, home: str) -> None:
        self.sweep = sweep
        self.timer: threading.Timer | None = None
        self._scratch = tempfile.TemporaryDirectory(prefix="airgrad-inputs-", dir=home)
        self._code = Path(self._scratch.name, CODE)
        self._code.mkdir()
        self._unpacked: set[str] = set()
        self.worker = Worker(self._code)

    def unpack(self, key: str, digest: str, archive: bytes) -> Path:
        folder = self._code if key == CODE else Path(self._scratch.name, digest)
        if digest not in self._unpacked:
            folder.mkdir(exist_ok=True)
            zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
            self._unpacked.add(digest)
        return folder

    def close(self) -> None:
        self.worker.close()
        self._scratch.cleanup()


_idle: list[_Seat] = []
_lock = threading.Lock()


def run_cell(message: str, *archives: bytes) -> str:
    """JSON in and JSON out. There is an archive for each of the message's `inputs`."""
    from distributed import get_worker

    sent, host = json.loads(message), get_worker()
    # Dask clears its own folder, even after a worker was killed.
    seat = _take(sent["sweep"]) or _Seat(sent["sweep"], host.local_directory)
    try:
        for each, archive in zip(sent["inputs"], archives, strict=True):
            folder = seat.unpack(each["key"], each["digest"], archive)
            if each["key"] != CODE:
                put(sent["request"]["config"], each["key"], str(folder / each["entry"]))
        answer = _ask(seat.worker, sent["request"], host.state.tasks.get(host.get_current_task()))
    except BaseException:
        seat.close()
        raise
    _park(seat)
    return json.dumps(answer)


def _ask(worker: Worker, request: Json, task: Any) -> Json:
    """Dask only marks a running task whose client has left. The cell could go on for hours."""
    with ThreadPoolExecutor(1) as thread:
        answer = thread.submit(worker.ask, request)
        while not wait([answer], timeout=1).done:
            if task is not None and task.state == "cancelled":
                worker.close()
                raise RunError("the cell was cancelled")
        return answer.result()


def _take(sweep: str) -> _Seat | None:
    with _lock:
        for seat in _idle:
            if seat.sweep == sweep and seat.timer:
                seat.timer.cancel()
                _idle.remove(seat)
                return seat
    return None


def _park(seat: _Seat) -> None:
    def expire() -> None:
        with contextlib.suppress(ValueError):  # it was taken at the last moment
            with _lock:
                _idle.remove(seat)
            seat.close()

    with _lock:
        seat.timer = threading.Timer(_IDLE_S, expire)
        seat.timer.daemon = True
        seat.timer.start()
        _idle.append(seat)

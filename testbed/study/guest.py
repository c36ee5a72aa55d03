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
from pathlib import Path

from testbed.study.cells import put
from testbed.study.inputs import CODE
from testbed.study.local import Worker

_IDLE_S = 20.0  # the client may be killed, so nobody can be relied on to say that a sweep is over


class _Seat:
    """A worker process with its own folder. It serves one sweep only: modules stay loaded."""

    def __init__(self, sweep: str) -> None:
        self.sweep = sweep
        self.timer: threading.Timer | None = None
        self._scratch = tempfile.TemporaryDirectory(prefix="airgrad-inputs-")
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
    sent = json.loads(message)
    seat = _take(sent["sweep"])
    try:
        for each, archive in zip(sent["inputs"], archives, strict=True):
            folder = seat.unpack(each["key"], each["digest"], archive)
            if each["key"] != CODE:
                put(sent["request"]["config"], each["key"], str(folder / each["entry"]))
        return json.dumps(seat.worker.ask(sent["request"]))
    finally:
        _park(seat)


def _take(sweep: str) -> _Seat:
    with _lock:
        for seat in _idle:
            if seat.sweep == sweep and seat.timer:
                seat.timer.cancel()
                _idle.remove(seat)
                return seat
    return _Seat(sweep)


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

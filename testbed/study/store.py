"""The folder of a sweep: one file for each finished cell, whole or absent after any crash."""

import contextlib
import fcntl
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from testbed.errors import InputError, RunError
from testbed.runs.files import parse_json, replacing
from testbed.study.cells import Cell, Json

FORMAT = 1
CELLS = "cells"
_LOCK = f"{CELLS}/.lock"  # also marks the folder as a sweep's


class Store:
    """Reads and writes a folder that `open_store` holds."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def result(self, cell: Cell) -> Json | None:
        """What the cell measured. None if it has yet to run, as when its file is damaged."""
        file = self.path / CELLS / f"{cell.name}.json"
        try:
            stored = parse_json(file.read_bytes(), str(file))
        except (OSError, InputError):
            return None
        fits = stored.get("format") == FORMAT and stored.get("name") == cell.name
        return stored.get("result") if fits else None

    def save(self, cell: Cell, result: Json) -> None:
        """Keep a result, with the configuration that gave it."""
        stored = {"format": FORMAT, "name": cell.name, **cell.request(), "result": result}
        self.write(f"{CELLS}/{cell.name}.json", [json.dumps(stored).encode()])

    def write(self, name: str, pieces: Iterable[bytes]) -> Path:
        """Replace a file in the folder."""
        try:
            with replacing(self.path / name) as file:
                file.writelines(pieces)
        except OSError as error:
            raise RunError(
                f"cannot write {self.path / name} ({error.strerror}); mend that and give the same "
                "command again: the finished cells are kept"
            ) from error
        return self.path / name


@contextlib.contextmanager
def open_store(path: Path, outputs: Iterable[str]) -> Iterator[Store]:
    """Hold the folder for one sweep, which will replace the files named in `outputs`."""
    is_new = not os.path.exists(path / _LOCK)
    if is_new and (taken := [name for name in outputs if os.path.lexists(path / name)]):
        raise InputError(
            f"{path} holds no sweep, but has a {taken[0]} that would be overwritten; "
            "choose another --out"
        )
    try:
        (path / CELLS).mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path / _LOCK, os.O_WRONLY | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(
            f"cannot write to {path} ({error.strerror}); choose another --out"
        ) from error
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{path} is in use by another sweep; wait for it, or choose another --out"
            ) from None
        yield Store(path)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(f"The finished cells are kept in {path}. Start again to go on.")
        raise
    finally:
        os.close(descriptor)

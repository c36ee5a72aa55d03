"""The folder of a sweep: one file for each finished cell, whole or absent after any crash."""

import contextlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from testbed.errors import InputError, RunError
from testbed.runs.files import parse_json, read_bytes, replacing
from testbed.study.cells import Cell, Json
from testbed.system import lock_folder, os_errors, require_posix

FORMAT = 1
CELLS = "cells"
INDEX = f"{CELLS}/index"  # JSON: which cells the sweep has now, as older ones stay in the folder
RESULTS = "results.csv"
_LOCK = f"{CELLS}/.lock"  # also marks the folder as a sweep's


class Store:
    """Reads and writes a folder that `open_store` holds."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def result(self, cell: Cell) -> Json | None:
        """What the cell measured. None if it has yet to run, as when its file is damaged."""
        return self.stored(cell.name).get("result")

    def stored(self, name: str) -> Json:
        """All that the file of the cell with this name holds. Empty if it is missing or damaged."""
        file = self.path / CELLS / f"{name}.json"
        try:
            stored = parse_json(read_bytes(file), str(file))
        except InputError:
            return {}
        return stored if (stored.get("format"), stored.get("name")) == (FORMAT, name) else {}

    def save(self, cell: Cell, result: Json) -> None:
        """Keep a result, with the configuration that gave it."""
        stored = {"format": FORMAT, "name": cell.name, **cell.request(), "result": result}
        self.write(f"{CELLS}/{cell.name}.json", json.dumps(stored).encode())

    def copy(self, finished: Cell, cell: Cell) -> None:
        """Give a cell the file of another, which still says what made it."""
        stored = self.stored(finished.name) | {"name": cell.name}
        self.write(f"{CELLS}/{cell.name}.json", json.dumps(stored).encode())

    def save_index(self, cells: Sequence[Cell], failures: Mapping[str, str], notes: Json) -> None:
        """List the sweep's cells for its report, with whatever `notes` the report should have."""
        listed = [
            {"name": cell.name, "values": cell.values, "error": failures.get(cell.name)}
            for cell in cells
        ]
        index = {"format": FORMAT, "keys": cells[0].keys, "cells": listed, "notes": notes}
        self.write(INDEX, json.dumps(index).encode())

    def write(self, name: str, content: bytes) -> None:
        """Replace a file in the folder."""
        path = self.path / name
        remedy = "mend that and give the same command again: the finished cells are kept"
        with os_errors(f"cannot write {path}", remedy, RunError), replacing(path) as file:
            file.write(content)


def is_sweep(path: Path) -> bool:
    """Whether a sweep wrote this folder. A copy may have lost its hidden files."""
    return os.path.isdir(path / CELLS) and any(
        os.path.isfile(path / name) for name in (_LOCK, INDEX, RESULTS)
    )


@contextlib.contextmanager
def open_store(path: Path, outputs: Iterable[str]) -> Iterator[Store]:
    """Hold the folder for one sweep, which will replace the files named in `outputs`."""
    require_posix()
    is_new = not (os.path.exists(path / _LOCK) or os.path.exists(path / INDEX))
    if is_new and (taken := [name for name in outputs if os.path.lexists(path / name)]):
        raise InputError(
            f"{path} holds no sweep, but has a {taken[0]} that would be overwritten; "
            "choose another --out"
        )
    with os_errors(f"cannot write to {path}", "choose another --out"):
        lock = lock_folder(path, _LOCK, "sweep")
    try:
        with lock:
            yield Store(path)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(f"The finished cells are kept in {path}. Start again to go on.")
        raise

"""Reading a sweep's folder, which may be anybody's, and may still be growing.

Everything in it is treated as data: nothing that it names is imported.
"""

import csv
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.report.markup import printable
from testbed.report.series import differing, leaves, mapping, number, series_of
from testbed.runs.files import parse_json, read_bytes
from testbed.runs.reading import StoredRun
from testbed.study.cells import Json
from testbed.study.store import CELLS, FORMAT, INDEX, RESULTS, Store, is_sweep
from testbed.study.sweep_file import look_up

Value = float | int | str | None  # of a key; lists and truth values are JSON text
SetUp = tuple[Value, ...]


@dataclass(frozen=True)
class StoredCell:
    """One run of a sweep. It has `rounds` if it finished, an `error` if it failed, or neither."""

    name: str
    values: dict[str, Value]  # of the sweep's keys, the seed included
    config: Json = field(default_factory=dict)
    result: Json = field(default_factory=dict)
    error: str | None = None

    @cached_property
    def rounds(self) -> list[Json]:
        """The single figures of each round."""
        rounds = self.result.get("rounds")
        return [mapping(line) for line in rounds] if isinstance(rounds, list) else []

    @property
    def provenance(self) -> str | None:
        """What was real and what was simulated, in a sentence."""
        sentence = mapping(self.result.get("provenance")).get("summary")
        return str(sentence) if sentence else None

    def figure(self, key: str) -> np.ndarray:
        """(rounds,), with NaN where it is unknown."""
        return np.array([number(line.get(key)) for line in self.rounds])

    def set_up(self, keys: Iterable[str]) -> SetUp:
        """The values of these keys."""
        return tuple(self.values[key] for key in keys)


@dataclass(frozen=True)
class StoredSweep:
    """The cells that a sweep had when it was last started."""

    title: str
    keys: tuple[str, ...]  # dotted, without the seed
    cells: Sequence[StoredCell]
    notes: Json = field(default_factory=dict)  # what a comparison knows of its schemes

    @property
    def varied(self) -> list[str]:
        """The keys that have more than one value."""
        return [key for key in self.keys if len(grouped(self.cells, [key])) > 1]

    @cached_property
    def score(self) -> str:
        """The figure by which learning is judged: the accuracy or, without one, the loss."""
        return "accuracy" if self.has("accuracy") or not self.has("loss") else "loss"

    def has(self, figure: str) -> bool:
        """Whether any round of any cell knows this figure."""
        return any(np.isfinite(cell.figure(figure)).any() for cell in self.cells)


def grouped(cells: Iterable[StoredCell], keys: Sequence[str]) -> dict[SetUp, list[StoredCell]]:
    """The cells of each combination of these keys' values, in order of appearance."""
    groups: dict[SetUp, list[StoredCell]] = {}
    for cell in cells:
        groups.setdefault(cell.set_up(keys), []).append(cell)
    return groups


def read_sweep(path: str | Path) -> StoredSweep:
    """Read a sweep's folder. If it is none, or damaged, an InputError names the file."""
    store = Store(Path(path).expanduser())
    if not is_sweep(store.path):
        raise InputError(f"{path} holds no sweep; give a folder that `airgrad sweep` wrote")
    index = _index(store)
    keys = tuple(key for key in index["keys"] if key != "seed")
    cells = [_cell(store, mapping(entry), keys) for entry in index["cells"]]
    if not cells:
        raise InputError(f"{path} has no cell yet; wait for the sweep, or start it again")
    return StoredSweep(store.path.resolve().name, keys, cells, mapping(index.get("notes")))


def as_sweep(runs: Sequence[StoredRun]) -> StoredSweep:
    """Runs as a sweep over the key `run`, so that they are plotted in the same way."""
    cells = []
    for series in series_of(runs):
        run = series.run
        counted = zip(run.rounds, series.heard().tolist(), strict=True)
        result = run.meta | {"rounds": [line | {"heard": heard} for line, heard in counted]}
        values = {"run": series.label, "seed": _value(run.config.get("seed"))}
        cells.append(StoredCell("", values, run.config, result))
    return StoredSweep(", ".join(run.path.name for run in runs), ("run",), cells)


def _cell(store: Store, entry: Json, keys: Sequence[str]) -> StoredCell:
    name, values = str(entry.get("name")), mapping(entry.get("values"))
    stored = store.stored(name) if re.fullmatch("[0-9a-f]{1,64}", name) else {}
    config, result = mapping(stored.get("config")), mapping(stored.get("result"))
    own = {key: _value(values.get(key, look_up(config, key))) for key in (*keys, "seed")}
    error = None if result or not entry.get("error") else str(entry["error"])
    return StoredCell(name, own, config, result, error)


def _value(value: Any) -> Value:
    if value is None or not np.isnan(number(value)):
        return value
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return printable(text)


def _index(store: Store) -> Json:
    file = store.path / INDEX
    if not file.exists():  # airgrad wrote none at first
        return _from_csv(store) if (store.path / RESULTS).exists() else _from_cells(store)
    index = parse_json(read_bytes(file), str(file))
    if index.get("format") != FORMAT:
        raise InputError(
            f"{file}: is of format {index.get('format')}, and this airgrad reads {FORMAT}; "
            "upgrade airgrad"
        )
    keys, cells = index.get("keys"), index.get("cells")
    if not (
        isinstance(keys, list)
        and isinstance(cells, list)
        and all(isinstance(key, str) for key in keys)
    ):
        raise InputError(f"{file}: lists no cells; start the sweep again, which writes it anew")
    return index


def _from_csv(store: Store) -> Json:
    file = store.path / RESULTS
    try:
        table = csv.DictReader(read_bytes(file).decode("utf-8-sig").splitlines(keepends=True))
        columns = list(table.fieldnames or ())
        keys = columns[: columns.index("round")]
        rows = {row["cell"]: row for row in table}
    except (ValueError, KeyError, csv.Error) as error:
        raise InputError(
            f"{file}: is not as the sweep wrote it; start the sweep again, which writes it anew"
        ) from error
    # A finished cell's values come from its configuration, where they still have their types.
    return {
        "keys": keys,
        "cells": [
            {"name": name, "error": row.get("error")}
            | ({} if store.stored(name) else {"values": {key: _parsed(row[key]) for key in keys}})
            for name, row in rows.items()
        ],
    }


def _parsed(text: str | None) -> Any:
    try:
        return json.loads(text or "null")
    except (ValueError, RecursionError):
        return text


def _from_cells(store: Store) -> Json:
    """Of a sweep that was stopped before it wrote its CSV."""
    found = {file.stem: store.stored(file.stem) for file in sorted(store.path.glob(f"{CELLS}/*"))}
    trained = {name: own for name, own in found.items() if own.get("measure") == "training"}
    settings = [dict(leaves(mapping(own.get("config")))) for own in trained.values()]
    return {"keys": differing(settings), "cells": [{"name": name} for name in trained]}

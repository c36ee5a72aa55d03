"""Reading a sweep's folder into a table of results.

The folder may be anybody's, and may still be growing. Nothing that it names is imported.
"""

import csv
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.report.table import Row, Table, rows_of_cell
from testbed.report.untrusted import differing, items, key_value, mapping, settings_of
from testbed.runs.files import check_format, parse_json, read_bytes
from testbed.study.cells import Json
from testbed.study.store import CELLS, FORMAT, INDEX, RESULTS, Store
from testbed.study.sweep_file import look_up


def read_sweep(path: Path) -> Table:
    """The cells of the latest start, in a folder that `is_sweep`. InputError if it is damaged."""
    store = Store(path)
    index = _index(store)
    keys = tuple(key for key in index["keys"] if key != "seed")
    rows = [row for entry in index["cells"] for row in _rows(store, mapping(entry), keys)]
    if not rows:
        raise InputError(f"{path} has no cell yet; wait for the sweep, or start it again")
    return Table(rows, keys, title=store.path.resolve().name, notes=mapping(index.get("notes")))


def _rows(store: Store, entry: Json, keys: Sequence[str]) -> list[Row]:
    name, values = str(entry.get("name")), mapping(entry.get("values"))
    stored = store.stored(name) if re.fullmatch("[0-9a-f]{1,64}", name) else {}
    config, result = mapping(stored.get("config")), mapping(stored.get("result"))
    provenance = mapping(result.get("provenance")).get("summary")
    shared: Row = {key: key_value(values.get(key, look_up(config, key))) for key in (*keys, "seed")}
    shared |= {"cell": name, "config": config, "result": result}
    shared["provenance"] = str(provenance) if provenance else None
    shared["error"] = None if result or not entry.get("error") else str(entry["error"])
    return rows_of_cell(map(mapping, items(result.get("rounds"))), shared)


def _index(store: Store) -> Json:
    file = store.path / INDEX
    if not file.exists():  # airgrad wrote none at first
        return _from_csv(store) if (store.path / RESULTS).exists() else _from_cells(store)
    index = parse_json(read_bytes(file), str(file))
    check_format(file, index.get("format"), FORMAT)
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
    settings = [settings_of(mapping(own.get("config"))) for own in trained.values()]
    return {"keys": differing(settings), "cells": [{"name": name} for name in trained]}

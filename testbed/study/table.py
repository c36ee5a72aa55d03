"""Results as tables: the tidy CSV of a sweep, and Markdown for people."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from testbed.report.quantities import QUANTITIES
from testbed.study.cells import Cell, Json
from testbed.study.store import Store

FIGURES = ("round", *QUANTITIES)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def sweep_csv(cells: Sequence[Cell], store: Store, failures: Mapping[str, str]) -> Iterator[bytes]:
    """A row for each round of each finished cell, and one with the `error` of each failed cell."""
    columns = (*cells[0].keys, *FIGURES, "cell", "provenance", "error")
    return csv_lines(columns, (row for cell in cells for row in _rows(cell, store, failures)))


def _rows(cell: Cell, store: Store, failures: Mapping[str, str]) -> Iterator[Json]:
    own = cell.values | {"cell": cell.name}
    if result := store.result(cell):
        for line in result["rounds"]:
            yield line | own | {"provenance": result["provenance"]["summary"]}
    elif cell.name in failures:
        yield own | {"error": failures[cell.name]}


def csv_lines(columns: Sequence[str], rows: Iterable[Json]) -> Iterator[bytes]:
    """The heading and the rows in UTF-8. What a row lacks is left empty."""
    yield _line(columns)
    for row in rows:
        yield _line([row.get(column) for column in columns])


def _line(values: Sequence[Any]) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer).writerow(map(_field, values))
    return buffer.getvalue().encode(errors="backslashreplace")


def _field(value: Any) -> Any:
    if isinstance(value, bool | list | tuple | dict):
        return json.dumps(value, ensure_ascii=False)
    # A spreadsheet would run such text as a formula.
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value


def markdown(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table."""
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join(
        "| " + " | ".join(text.replace("|", "\\|") for text in line) + " |" for line in lines
    )

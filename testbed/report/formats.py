"""Tables as text: CSV for programs, Markdown for documents, and columns for a terminal."""

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

Listing = list[list[str]]  # the heading, then the rows

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def as_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> bytes:
    """The heading and the rows in UTF-8. What a row lacks is left empty."""
    writer = csv.writer(buffer := io.StringIO())
    writer.writerow(map(_field, columns))
    writer.writerows([_field(row.get(column)) for column in columns] for row in rows)
    return buffer.getvalue().encode(errors="backslashreplace")


def _field(value: Any) -> Any:
    if isinstance(value, bool | list | tuple | dict):
        return json.dumps(value, ensure_ascii=False)
    # A spreadsheet would run such text as a formula.
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value


def as_markdown(listing: Sequence[Sequence[str]]) -> str:
    """A Markdown table, whose heading is the first row."""
    lines = [listing[0], ["---"] * len(listing[0]), *listing[1:]]
    return "\n".join(
        "| " + " | ".join(text.replace("|", "\\|") for text in line) + " |" for line in lines
    )


def as_columns(listing: Listing, limit: int) -> list[str]:
    """The lines of the heading and of up to `limit` rows, aligned for a terminal."""
    rows, more = listing[: limit + 1], len(listing) - 1 - limit
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return lines + [f"and {more} more"] * (more > 0)

"""A data set as one CSV file: a row for each sample, and a column for each input and the label."""

import math
import unicodedata
from array import array
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fl.data.numerals import decimal_mark, is_number, number
from fl.data.rows import Choices, Rows, as_dataset
from fl.data.samples import Dataset
from fl.data.sheet import Sheet
from fl.wording import some

_LABEL_NAMES = ("label", "labels", "target", "class", "y")
_ROW_NUMBERS = ("id", "index", "unnamed: 0")
_SPLITS = {"train": 0, "training": 0, "test": 1, "testing": 1}
_SPLITS |= {"val": 2, "valid": 2, "validation": 2}
_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-"})
_SMALLEST_IMAGE_SIDE = 16
_LARGE = 1000


@dataclass(frozen=True)
class _Columns:
    """The columns' roles, by their places from 0."""

    inputs: list[int]
    label: int
    device: int | None
    split: int | None


def load_table(path: Path, choices: Choices) -> Dataset:
    """Columns of numbers are the inputs, as they stand. The notes say what each other one is."""
    notes: list[str] = []
    try:
        sheet = Sheet(path)
        columns = _roles(sheet, choices, notes)
        rows = _read(sheet, columns, notes)
    except ValueError as error:
        raise ValueError(f"{path} cannot be used: {error}") from error
    if sheet.skipped:
        notes.append(f"skipped line(s) {some(sorted(sheet.skipped))}, which hold no sample")
    return as_dataset(rows, choices.targets, str(path), notes)


def _roles(sheet: Sheet, choices: Choices, notes: list[str]) -> _Columns:
    names = [_plain(name) for name in sheet.names]
    cells = [
        [cell for row in sheet.sample if _plain(cell := row[column]) not in _MISSING]
        for column in range(len(names))
    ]
    free = [column for column, name in enumerate(names) if name or cells[column]]
    split = next((c for c in free if cells[c] and {*map(_plain, cells[c])} <= {*_SPLITS}), None)
    device = _named(sheet, choices.device_column, "device_column")
    label = _named(sheet, choices.target_column, "target_column")
    free = [column for column in free if column not in (split, device)]
    text = [c for c in free if cells[c] and 2 * sum(map(is_number, cells[c])) <= len(cells[c])]
    if label is None:
        label = _usual_label(names, {*free} - set(text if choices.targets == "numbers" else ()))
    free = [column for column in free if column != label]
    unnamed = [c for c in free[:1] if any(names) and not names[c]]  # as pandas and R number rows
    numbering = [column for column in free if names[column] in _ROW_NUMBERS or column in unnamed]
    inputs = sorted({*free} - {*numbering, *text})
    if not inputs:
        raise ValueError("it needs a column of labels and at least one other column of numbers")
    notes.append(
        f"the label is {_title(sheet, label)}, and the {len(inputs):,} input(s) are "
        f"{some(_title(sheet, column) for column in inputs)}"
    )
    for what, skipped in (
        ("row numbers", numbering),
        ("text", sorted({*text} - {*numbering, label})),
    ):
        if skipped:
            notes.append(f"skipped as {what}: {some(_title(sheet, c) for c in skipped)}")
    return _Columns(inputs, label, device, split)


def _usual_label(names: list[str], candidates: set[int]) -> int:
    """The column with a label's name, or else the last."""
    for name in _LABEL_NAMES:
        if name in names and (name != "y" or "z" not in names):  # beside z, y is a coordinate
            return names.index(name)
    return max(candidates, default=0)


def _named(sheet: Sheet, wanted: str | None, key: str) -> int | None:
    if wanted is None:
        return None
    found = [c for c, name in enumerate(sheet.names) if name == wanted]
    found = found or [c for c, name in enumerate(sheet.names) if _plain(name) == _plain(wanted)]
    if len(found) == 1:
        return found[0]
    if not found and wanted.isdecimal() and 1 <= int(wanted) <= len(sheet.names):
        return int(wanted) - 1
    raise ValueError(
        f"learning.{key} is {wanted!r}, which names {len(found)} of its columns "
        f"({some(filter(None, sheet.names), 12) or 'it has no header'}); "
        f"give a name, or a number from 1 to {len(sheet.names)}"
    )


def _read(sheet: Sheet, columns: _Columns, notes: list[str]) -> Rows:
    read = (*columns.inputs, columns.label)
    mark = decimal_mark((row[c] for row in sheet.sample for c in read), sheet.delimiter)
    if mark == ",":
        notes.append("the comma is read as the decimal mark")
    values, lines = array("d"), []
    texts: dict[int, list[str]] = {
        c: [] for c in (columns.label, columns.device, columns.split) if c is not None
    }
    for line, cells in sheet.rows():
        lines.append(line)
        values.extend(_numbers(sheet, line, cells, columns.inputs, mark))
        for column, own in texts.items():
            own.append(cells[column])
    inputs = _as_pixels(np.frombuffer(values).reshape(len(lines), len(columns.inputs)), notes)
    if inputs.dtype != np.uint8 and (peaks := np.abs(inputs).max(0, initial=0)).max() > _LARGE:
        notes.append(
            f"inputs are not scaled, and {_title(sheet, columns.inputs[peaks.argmax()])} reaches "
            f"{peaks.max():g}; most models learn better from values near 1"
        )
    found = {c: _numbers_or_text(sheet, lines, c, own, mark) for c, own in texts.items()}
    devices = None if columns.device is None else found[columns.device]
    if columns.split is None:
        return Rows(inputs, found[columns.label], None, devices)
    training, testing = _split(sheet, lines, columns.split, texts[columns.split], notes)
    used = training | testing
    if not (training.any() and testing.any()):
        return Rows(inputs, found[columns.label], None, devices)
    held = () if devices is None else (devices[training], devices[testing])
    return Rows(inputs[used], found[columns.label][used], testing[used], *held)


def _numbers(
    sheet: Sheet, line: int, cells: list[str], columns: list[int], mark: str
) -> list[float]:
    own = [cells[column] for column in columns]
    try:  # most files are plain, and this is thirty times quicker
        if mark == "." and "_" not in "".join(own):
            values = list(map(float, own))
            if math.isfinite(sum(values)):
                return values
    except ValueError:
        pass
    found = [number(cell, mark) for cell in own]
    if None in found:
        column = columns[found.index(None)]
        raise _bad_cell(sheet, line, column, cells[column], "a number")
    return [value for value in found if value is not None]


def _numbers_or_text(
    sheet: Sheet, lines: list[int], column: int, cells: list[str], mark: str
) -> np.ndarray:
    """A column of labels or devices: integers, or else floats, or else text."""
    values = {cell: number(cell, mark) for cell in set(cells)}
    numeric = sum(values[cell] is not None for cell in cells) > 0.9 * len(cells)
    for line, cell in zip(lines, cells, strict=True):
        if not cell.strip() or (numeric and values[cell] is None) or len(cell) > 200:
            raise _bad_cell(sheet, line, column, cell, "a number" if numeric else "a short name")
    if not numeric:
        return _one_spelling_each(cells)
    numbers = np.array([values[cell] for cell in cells])
    whole = not (numbers % 1).any() and np.abs(numbers).max() < 2**53
    return numbers.astype(np.int64) if whole else numbers


def _one_spelling_each(cells: list[str]) -> np.ndarray:
    """Indoor, INDOOR and "indoor." are one name. In a short code, such as Aa, the case counts."""
    usual: dict[str, str] = {}
    spelling = {}
    for cell, _ in Counter(cells).most_common():
        tidy = " ".join(unicodedata.normalize("NFC", cell).split())
        key = _plain(tidy).rstrip(".") if len(tidy) > 2 else tidy
        spelling[cell] = usual.setdefault(key, tidy)
    return np.array([spelling[cell] for cell in cells])


def _split(
    sheet: Sheet, lines: list[int], column: int, cells: list[str], notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The masks of the training and test rows. Validation rows stand in for missing test rows."""
    kinds = np.array([_SPLITS.get(_plain(cell), -1) for cell in cells])
    if (odd := np.flatnonzero(kinds < 0)).size:
        raise _bad_cell(sheet, lines[odd[0]], column, cells[odd[0]], "train, test or val")
    training, testing = kinds == 0, kinds == (1 if 1 in kinds else 2)
    if training.any() and testing.any():
        unused = len(kinds) - training.sum() - testing.sum()
        skipped = f"; skipped {unused:,} row(s) for validation" if unused else ""
        notes.append(f"{_title(sheet, column)} says which rows are for testing{skipped}")
    return training, testing


def _as_pixels(inputs: np.ndarray, notes: list[str]) -> np.ndarray:
    """Rows of bytes that fill a square, as in the CSV editions of MNIST, become grey images."""
    side = math.isqrt(inputs.shape[1])
    if side < _SMALLEST_IMAGE_SIDE or side**2 != inputs.shape[1]:
        return inputs
    images = inputs.clip(0, 255).astype(np.uint8)
    if images.max(initial=0) < 128 or not np.array_equal(images, inputs):
        return inputs
    notes.append(f"the inputs are bytes, and are read as grey images of {side} × {side} pixels")
    return images.reshape(-1, 1, side, side)


def _bad_cell(sheet: Sheet, line: int, column: int, cell: str, wanted: str) -> ValueError:
    held = repr(cell[:40]) if cell.strip() else "nothing"
    return ValueError(
        f"line {line} has {held} in {_title(sheet, column)}, where {wanted} belongs; "
        "correct it, or remove the row"
    )


def _title(sheet: Sheet, column: int) -> str:
    return repr(sheet.names[column][:40]) if sheet.names[column] else f"column {column + 1}"


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).lower().split())

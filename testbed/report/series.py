"""A stored run as arrays. The folder may be anybody's, so what is missing or odd becomes NaN."""

import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.report.markup import printable
from testbed.report.style import COLOURS
from testbed.runs.reading import StoredRun

_DASHES = ("-", "--", "-.", ":")
MAX_RUNS = len(COLOURS) * len(_DASHES)
_LABEL_LENGTH = 44
_MAX_COLUMNS = 4097  # the limit on devices, and a support of zero
_LARGEST = 1e100  # sums and axis limits must stay finite


@dataclass(frozen=True)
class Series:
    """One run, with the label and the line that stand for it in every plot."""

    run: StoredRun
    label: str
    colour: str
    dashes: str

    @property
    def rounds(self) -> np.ndarray:
        """1, 2, ..., as far as the run got."""
        return np.arange(1, len(self.run.rounds) + 1)

    @property
    def settings(self) -> dict[str, str]:
        """The configuration, by dotted key."""
        return dict(leaves(self.run.config))

    def figure(self, key: str) -> np.ndarray:
        """(rounds,): a number of rounds.jsonl or costs.jsonl."""
        return np.array([number(value) for value in self._values(key)])

    def lists(self, key: str) -> np.ndarray:
        """(rounds, the longest list): a list of numbers in each round, such as one a device."""
        rows = [row[:_MAX_COLUMNS] if isinstance(row, list) else [] for row in self._values(key)]
        table = np.full((len(rows), max(map(len, rows), default=0)), np.nan, np.float32)
        for index, row in enumerate(rows):
            table[index, : len(row)] = np.clip([number(value) for value in row], -1e30, 1e30)
        return table

    def groups(self, key: str) -> dict[str, np.ndarray]:
        """Name -> (rounds,), for a mapping in each round, such as the stages. Absent means 0."""
        rows = [mapping(value) for value in self._values(key)]
        names = dict.fromkeys(name for row in rows for name in row)
        return {name: np.nan_to_num([number(row.get(name)) for row in rows]) for name in names}

    def heard(self) -> np.ndarray:
        """(rounds,): how many devices were in the mean."""
        rows = self._values("heard")
        return np.array([len(row) if isinstance(row, list) else np.nan for row in rows])

    def left_out(self) -> Counter[str]:
        """How many gradients were lost for each reason."""
        rows = map(mapping, self._values("left_out"))
        return Counter(str(reason) for row in rows for reason in row.values())

    def sample(self, key: str, dimensions: int) -> np.ndarray | None:
        """An array of the last round's snapshot, if it is there and can be drawn."""
        array = self.run.snapshot.get(key)
        if array is None or array.ndim != dimensions or not array.size:
            return None
        if array.dtype.kind not in ("fc" if key == "cir" else "f"):
            return None
        return array if (np.abs(array).astype(float) < _LARGEST).all() else None

    def _values(self, key: str) -> list[Any]:
        costs = [*self.run.costs, *[{}] * (len(self.run.rounds) - len(self.run.costs))]
        pairs = zip(self.run.rounds, costs, strict=True)
        return [line.get(key, cost.get(key)) for line, cost in pairs]


def series_of(runs: Sequence[StoredRun]) -> list[Series]:
    """Runs are labelled with the settings in which they differ, if that is short; else by name."""
    settings = [dict(leaves(run.config)) for run in runs]
    varied = [key for key in differing(settings) if key != "rounds"]
    paths = [os.path.abspath(run.path) for run in runs]
    names = [os.path.basename(path) for path in paths]
    for labels in (
        [", ".join(f"{key} {own.get(key, '–')}" for key in varied) for own in settings],
        names,
        [os.path.relpath(path, os.path.commonpath(paths)) for path in paths],
    ):
        if len(set(labels)) == len(runs) and all(0 < len(x) <= _LABEL_LENGTH for x in labels):
            break
    else:
        labels = [f"{index}: {name[-_LABEL_LENGTH:]}" for index, name in enumerate(names, 1)]
    return [
        Series(run, printable(label), COLOURS[i % len(COLOURS)], _dashes(i))
        for i, (run, label) in enumerate(zip(runs, labels, strict=True))
    ]


def differing(settings: Sequence[dict[str, str]]) -> list[str]:
    """The keys that do not have one value in all."""
    keys = dict.fromkeys(key for own in settings for key in own)
    return [key for key in keys if len({own.get(key) for own in settings}) > 1]


def number(value: Any) -> float:
    """The value if it is a number that can be drawn, and otherwise NaN."""
    return float(value) if type(value) in (int, float) and abs(value) < _LARGEST else np.nan


def mapping(value: Any) -> dict[str, Any]:
    """The value if it is a mapping, and otherwise an empty one."""
    return value if isinstance(value, dict) else {}


def known_mean(values: np.ndarray) -> Any:
    """The mean of what is not NaN, along the first axis. NaN where nothing is."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=0) / np.isfinite(values).sum(axis=0)


def _dashes(index: int) -> str:
    """Neighbours differ in dashes too: lines often coincide, and papers are printed in grey."""
    return _DASHES[(index + index // len(COLOURS)) % len(_DASHES)]


def leaves(section: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each dotted key of a stored configuration, with its value as text."""
    for key, value in section.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield f"{prefix}{key}", text

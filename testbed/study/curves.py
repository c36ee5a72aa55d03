"""From a sweep's cells to the numbers of a figure.

Only seeds are ever averaged. Every other key that varies lies along the x axis, tells the curves
apart, or gets a panel for each of its values.
"""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.report.quantities import PROGRESS, QUANTITIES, Quantity, quantity_of
from testbed.study.reading import SetUp, StoredCell, StoredSweep, Value, grouped
from testbed.study.statistics import Estimate, estimate

MAX_CURVES = 36
_FEW_CURVES = 12  # as many as have a colour of their own
_SPEAK_FOR_THEMSELVES = ("scheme", "receiver", "run")


@dataclass(frozen=True)
class Point:
    """A mean over the seeds that gave a number, out of those that `should` have."""

    x: Value
    y: Estimate
    should: int


@dataclass(frozen=True)
class Curve:
    """One line of a panel."""

    label: str
    points: list[Point]


@dataclass(frozen=True)
class Panel:
    """One pair of axes: the figure `y` against a key of the sweep, or against one of PROGRESS."""

    title: str
    x: str
    y: Quantity
    curves: list[Curve]
    against: str | None = None  # the label of the curve that was subtracted, seed by seed
    bands: bool = True


def panels(
    sweep: StoredSweep,
    x: str | None = None,
    y: str | None = None,
    by: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    against: Any = None,
) -> list[Panel]:
    """The figure that these choices describe; docs/reports.md says what each does by default."""
    y = _figure(sweep, y)
    whole, sweep = sweep, narrowed(sweep, where or {})
    x = _default_x(sweep) if x is None else x if x in PROGRESS else key_of(whole, x, "x")
    if x in PROGRESS and x != "round":
        _figure(sweep, x)
    names = by.split(",") if isinstance(by, str) else by
    chosen = None if names is None else [key_of(whole, name.strip(), "by") for name in names]
    along = [] if x in PROGRESS else [x]
    if chosen and x in chosen:
        raise InputError(f"x and by are both {x}; let one key lie along the axis, and another by")
    lines, apart = _divide(sweep, along, chosen)
    labels = _labels(sweep.cells, lines)
    if len(labels) > MAX_CURVES:
        raise InputError(
            f"{', '.join(lines)} would give {len(labels)} curves, and a figure can tell "
            f"{MAX_CURVES} apart; put that key along x, or fix it with where"
        )
    base = None if against is None else _baseline(labels, against)
    quantity = quantity_of(y, next((cell.config for cell in sweep.cells if cell.rounds), {}))
    subtracted = None if base is None else labels[base]
    titles, found = _labels(sweep.cells, apart), []
    for title, cells in grouped(sweep.cells, apart).items():
        groups = grouped(cells, lines)
        others = None if base is None else groups.pop(base, [])
        curves = [Curve(labels[key], _points(own, others, x, y)) for key, own in groups.items()]
        curves = [curve for curve in curves if curve.points]
        found.append(Panel(titles[title], x, quantity, curves, subtracted))
    return found


def over_seeds(
    cells: Sequence[StoredCell], figure: str, others: Sequence[StoredCell] | None = None
) -> Estimate:
    """One set-up's figure, or its lead over another's: a seed gives both the same data."""
    quantity = QUANTITIES[figure]
    own = {cell.values["seed"]: quantity.of_run(cell.figure(figure)) for cell in cells}
    if others is None:
        return estimate(own.values())
    theirs = {cell.values["seed"]: quantity.of_run(cell.figure(figure)) for cell in others}
    return estimate(value - theirs.get(seed, np.nan) for seed, value in own.items())


def narrowed(sweep: StoredSweep, where: Mapping[str, Any]) -> StoredSweep:
    """The cells in which these keys have these values, or one of a list of values."""
    cells = sweep.cells
    for name, wanted in where.items():
        key = "seed" if name == "seed" else key_of(sweep, name, "where")
        has = list(dict.fromkeys(cell.values[key] for cell in cells))
        several = isinstance(wanted, list | tuple) and not _matching(has, wanted)
        kept = []
        for each in wanted if several else [wanted]:
            if not _matching(has, each):
                raise InputError(
                    f"no cell has {key} = {each}; the sweep has {', '.join(map(shown, has[:40]))}"
                )
            kept += _matching(has, each)
        cells = [cell for cell in cells if cell.values[key] in kept]
    return replace(sweep, cells=cells)


def key_of(sweep: StoredSweep, name: str, role: str) -> str:
    """The varied key that `name` means. Its section may be left out, as in `snr_db`."""
    keys = sweep.keys if role == "where" else sweep.varied
    found = [name] if name in keys else [key for key in keys if key.endswith(f".{name}")]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"{role} is {name}, which may be {' or '.join(found)}; write it in full")
    if name == "seed" and role != "where":
        raise InputError(f"{role} is seed, but seeds are averaged; to see one, fix it with where")
    varies = f"it varies {', '.join(sweep.varied)}" if sweep.varied else "it varies no key"
    also = f", and x may also be {', '.join(PROGRESS)}" * (role == "x")
    raise InputError(f"{role} is {name}, which the sweep does not vary; {varies}{also}")


def independent(cells: Sequence[StoredCell], keys: Iterable[str], given: list[str]) -> list[str]:
    """Those of `keys` that do not follow from `given` and the ones before, as in `cases`."""
    kept: list[str] = []
    for key in keys:
        if len(grouped(cells, [*given, *kept, key])) > len(grouped(cells, [*given, *kept])):
            kept.append(key)
    return kept


def is_numeric(values: Iterable[Value]) -> bool:
    """Whether these can lie along a scale."""
    return all(isinstance(value, int | float) for value in values)


def shown(value: Value) -> str:
    """A key's value for people."""
    return "–" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)


def _matching(values: Sequence[Value], wanted: Any) -> list[Value]:
    wanted = getattr(wanted, "__name__", list(wanted) if isinstance(wanted, tuple) else wanted)
    text = str(wanted).lower()
    return [v for v in values if v == wanted or text in (shown(v).lower(), str(v).lower())]


def _figure(sweep: StoredSweep, name: str | None) -> str:
    if name is None:
        return sweep.score
    if name in QUANTITIES and sweep.has(name):
        return name
    known = [each for each in QUANTITIES if sweep.has(each)]
    nearest = [] if name in QUANTITIES else difflib.get_close_matches(name, known, n=1)
    raise InputError(
        f"no round has the figure {name}; "
        + (f"choose one of {', '.join(known)}" if known else "no cell has finished")
        + (f". Did you mean {nearest[0]}?" if nearest else "")
    )


def _default_x(sweep: StoredSweep) -> str:
    """The numeric key with the most values."""
    values = {key: [own for (own,) in grouped(sweep.cells, [key])] for key in sweep.varied}
    numeric = [key for key in values if is_numeric(values[key])]
    return max(numeric, key=lambda key: len(values[key]), default="round")


def _divide(
    sweep: StoredSweep, along: list[str], chosen: list[str] | None
) -> tuple[list[str], list[str]]:
    """The keys that tell the curves apart, and those that tell the panels apart."""
    cells = sweep.cells
    if chosen is None:
        names_first = sorted(sweep.varied, key=lambda k: is_numeric(c.values[k] for c in cells))
        chosen = []
        for key in independent(cells, names_first, along):
            if len(grouped(cells, [*chosen, key])) <= (_FEW_CURVES if chosen else MAX_CURVES):
                chosen.append(key)
    return chosen, independent(cells, sweep.varied, [*along, *chosen])


def _labels(cells: Sequence[StoredCell], keys: Sequence[str]) -> dict[SetUp, str]:
    def label(values: SetUp) -> str:
        words = [
            shown(value) if key in _SPEAK_FOR_THEMSELVES else f"{key} {shown(value)}"
            for key, value in zip(keys, values, strict=True)
            if value is not None or len(keys) == 1
        ]
        return ", ".join(words) or "–" * bool(keys)

    return {values: label(values) for values in grouped(cells, keys)}


def _baseline(labels: Mapping[SetUp, str], against: Any) -> SetUp:
    if len(labels) < 2:
        raise InputError("against needs two curves or more, and there is one; choose them with by")
    for values, label in labels.items():
        if against == label or (len(values) == 1 and _matching(values, against)):
            return values
    raise InputError(
        f"against is {against}, which is no curve of this figure; "
        f"choose one of: {'; '.join(labels.values())}"
    )


def _points(
    cells: Sequence[StoredCell], others: Sequence[StoredCell] | None, x: str, y: str
) -> list[Point]:
    if x in PROGRESS:
        return _progress(cells, others, x, y) if _applies(cells, y) else []
    theirs = grouped(others or (), [x])
    return [
        Point(at, over_seeds(own, y, None if others is None else theirs.get((at,), [])), len(own))
        for (at,), own in grouped(cells, [x]).items()
        if _applies(own, y)
    ]


def _applies(cells: Sequence[StoredCell], figure: str) -> bool:
    """False if nothing is missing here: error-free gradients have no NMSE, for example."""
    return any(not cell.rounds or np.isfinite(cell.figure(figure)).any() for cell in cells)


def _progress(
    cells: Sequence[StoredCell], others: Sequence[StoredCell] | None, x: str, y: str
) -> list[Point]:
    """A point for each round. What has been spent up to it is averaged over the seeds too."""
    finished = [cell for cell in cells if cell.rounds]
    count = max((len(cell.rounds) for cell in finished), default=0)
    if not count:
        return [Point(None, estimate([]), len(cells))]

    def padded(values: np.ndarray) -> np.ndarray:
        return np.append(values[:count], np.full(max(0, count - len(values)), np.nan))

    table = np.array([padded(cell.figure(y)) for cell in finished])  # (seeds, rounds)
    if others is not None:
        if x != "round":
            raise InputError(
                f"x is {x}, but two curves spend it at different rates and cannot be subtracted "
                "along it; with against, let x be round or a key"
            )
        theirs = {cell.values["seed"]: cell.figure(y) for cell in others}
        table -= [padded(theirs.get(cell.values["seed"], np.zeros(0))) for cell in finished]
    spent = np.arange(1.0, count + 1)
    if x != "round":
        each = np.array([padded(cell.figure(x)) for cell in finished])
        if not np.isfinite(each).any():
            return []
        spent = np.nancumsum(each, axis=1)[np.isfinite(each).any(axis=1)].mean(axis=0)
    pairs = zip(spent.tolist(), table.T.tolist(), strict=True)
    return [Point(at, estimate(seeds), len(cells)) for at, seeds in pairs]

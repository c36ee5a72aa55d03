"""From a user's choice of x, y, by, where and against to the panels of a plot.

Only seeds are ever averaged. Every other key that varies lies along the x axis, tells the curves
apart, or gets a panel for each of its values.
"""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from testbed.errors import InputError
from testbed.report.drawing import Panel, draw, is_numeric, shown
from testbed.report.metrics import PROGRESS
from testbed.report.style import StyledFigure
from testbed.report.table import Table
from testbed.report.untrusted import key_value

COLUMN_INCHES = 3.5  # of a two-column IEEE journal
MAX_PANELS = 8
MAX_CURVES = 36
_FEW_CURVES = 12  # as many as have a colour of their own
_SPEAK_FOR_THEMSELVES = ("scheme", "receiver", "run")

SetUp = tuple[Any, ...]  # the values of some keys


def panels(
    sweep: Table,
    x: str | None = None,
    y: str | None = None,
    by: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    against: Any = None,
) -> list[Panel]:
    """The plot that these choices describe; docs/reports.md says what each does by default."""
    y = _metric(sweep, y)
    whole, sweep = sweep, narrowed(sweep, where or {})
    x = _default_x(sweep) if x is None else x if x in PROGRESS else _key_of(whole, x, "x")
    if x in PROGRESS and x != "round":
        _metric(sweep, x)
    names = by.split(",") if isinstance(by, str) else by
    chosen = None if names is None else [_key_of(whole, name.strip(), "by") for name in names]
    along = [] if x in PROGRESS else [x]
    if chosen and x in chosen:
        raise InputError(f"x and by are both {x}; let one key lie along the axis, and another by")
    lines, apart = _divide(sweep, along, chosen)
    labels = _labels(sweep, lines)
    if len(labels) > MAX_CURVES:
        raise InputError(
            f"{', '.join(lines)} would give {len(labels)} curves, and a plot can tell "
            f"{MAX_CURVES} apart; put that key along x, or fix it with where"
        )
    base = None if against is None else _baseline(labels, against)
    titles, subtracted, found = _labels(sweep, apart), None if base is None else labels[base], []
    for title, table in sweep.by(*apart).items():
        groups = table.by(*lines)
        minus = None if base is None else groups.pop(base, Table([]))
        curves = {labels[key]: line for key in groups if (line := groups[key].curve(x, y, minus))}
        found.append(Panel(x, sweep.metric(y), curves, titles[title], subtracted))
    return found


def column_plot(found: Sequence[Panel]) -> StyledFigure:
    """These panels as wide as a journal's column, with letters of 8 points at that width."""
    if len(found) > MAX_PANELS:
        raise InputError(
            f"this plot would have {len(found)} panels, such as {found[0].title!r}, and a "
            f"column holds {MAX_PANELS}; fix a key with where, or name more keys in by"
        )
    columns = 1 if len(found) <= 3 else 2
    if columns > 1:  # half a column is too narrow for two keys in one line
        found = [replace(panel, title=panel.title.replace(", ", ",\n")) for panel in found]
    return draw(found, (COLUMN_INCHES / columns, 2.4 if len(found) == 1 else 1.75), columns, 8)


def narrowed(sweep: Table, where: Mapping[str, Any]) -> Table:
    """The cells in which these keys have these values, or one of a list of values."""
    for name, wanted in where.items():
        key = "seed" if name == "seed" else _key_of(sweep, name, "where")
        has = sweep.values(key)
        several = isinstance(wanted, list | tuple) and not _matching(has, wanted)
        kept = []
        for each in wanted if several else [wanted]:
            if not _matching(has, each):
                raise InputError(
                    f"no cell has {key} = {each}; the sweep has {', '.join(map(shown, has[:40]))}"
                )
            kept += _matching(has, each)
        sweep = replace(sweep, rows=[row for row in sweep.rows if row[key] in kept])
    return sweep


def _key_of(sweep: Table, name: str, role: str) -> str:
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


def independent(sweep: Table, keys: Iterable[str], given: list[str]) -> list[str]:
    """Those of `keys` that do not follow from `given` and the ones before, as in `cases`."""
    kept: list[str] = []
    for key in keys:
        if len(sweep.cells.by(*given, *kept, key)) > len(sweep.cells.by(*given, *kept)):
            kept.append(key)
    return kept


def _matching(values: Sequence[Any], wanted: Any) -> list[Any]:
    wanted = getattr(wanted, "__name__", wanted)
    text = str(key_value(wanted) if isinstance(wanted, list | tuple | dict) else wanted).lower()
    return [v for v in values if v == wanted or text in (shown(v).lower(), str(v).lower())]


def _metric(sweep: Table, name: str | None) -> str:
    if name is None:
        return sweep.score
    if name in sweep.metrics and sweep.has(name):
        return name
    known = [each for each in sweep.metrics if sweep.has(each)]
    nearest = [] if name in sweep.metrics else difflib.get_close_matches(name, known, n=1)
    raise InputError(
        f"no round has the metric {name}; "
        + (f"choose one of {', '.join(known)}" if known else "no cell has finished")
        + (f". Did you mean {nearest[0]}?" if nearest else "")
    )


def _default_x(sweep: Table) -> str:
    """The numeric key with the most values."""
    values = {key: sweep.cells.values(key) for key in sweep.varied}
    numeric = [key for key in values if is_numeric(values[key])]
    return max(numeric, key=lambda key: len(values[key]), default="round")


def _divide(
    sweep: Table, along: list[str], chosen: list[str] | None
) -> tuple[list[str], list[str]]:
    """The keys that tell the curves apart, and those that tell the panels apart."""
    if chosen is None:
        names_first = sorted(sweep.varied, key=lambda key: is_numeric(sweep.cells.values(key)))
        chosen = []
        for key in independent(sweep, names_first, along):
            if len(sweep.cells.by(*chosen, key)) <= (_FEW_CURVES if chosen else MAX_CURVES):
                chosen.append(key)
    return chosen, independent(sweep, sweep.varied, [*along, *chosen])


def _labels(sweep: Table, keys: Sequence[str]) -> dict[SetUp, str]:
    def label(values: SetUp) -> str:
        words = [
            shown(value) if key in _SPEAK_FOR_THEMSELVES else f"{key} {shown(value)}"
            for key, value in zip(keys, values, strict=True)
            if value is not None or len(keys) == 1
        ]
        return ", ".join(words) or "–" * bool(keys)

    return {values: label(values) for values in sweep.cells.by(*keys)}


def _baseline(labels: Mapping[SetUp, str], against: Any) -> SetUp:
    if len(labels) < 2:
        raise InputError("against needs two curves or more, and there is one; choose them with by")
    for values, label in labels.items():
        if against == label or (len(values) == 1 and _matching(values, against)):
            return values
    raise InputError(
        f"against is {against}, which is no curve of this plot; "
        f"choose one of: {'; '.join(labels.values())}"
    )

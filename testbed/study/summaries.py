"""A sweep as text: each set-up's outcome, differences paired by seed, and the closing lines."""

from collections import Counter
from collections.abc import Sequence

from testbed.report.drawing import shown
from testbed.report.formats import Listing, as_columns
from testbed.report.metrics import METRICS
from testbed.report.table import Table
from testbed.report.untrusted import printable
from testbed.study.panels import independent

_SHOWN = 40  # lines of the closing summary
_HEADINGS = {
    "accuracy": "last accuracy",
    "loss": "last loss",
    "metric": "last metric",
    "nmse_db": "devices' NMSE",
    "mean_nmse_db": "mean's NMSE",
}


def summary(sweep: Table, table: Listing) -> str:
    """The table for a terminal, and what in it was real and what was simulated."""
    if not sweep.finished:
        return "No cell finished."
    lines = as_columns(table, _SHOWN)
    if any(own.finished[1:] for own in sweep.cells.by(*sweep.keys).values()):
        lines.append("± is the 95% confidence interval over the seeds.")
    return "\n".join(lines + provenance(sweep))


def failure_of(sweep: Table) -> str | None:
    """What to tell the user if cells have failed."""
    failed = [cell for cell in sweep.cells.rows if cell["error"] is not None]
    if not failed:
        return None
    label = ", ".join(f"{key}={failed[0][key]}" for key in (*sweep.keys, "seed"))
    return (
        f"{len(failed)} of {len(sweep.cells.rows)} cell(s) failed, and the others are kept; "
        f"the column `error` says why, and starting again retries them. The first is {label}: "
        f"{failed[0]['error']}"
    )


def outcomes(sweep: Table, metrics: Sequence[str] = ()) -> Listing:
    """A row for each set-up: its keys, how many seeds finished, and the means over those."""
    metrics = list(filter(sweep.has, metrics or _main_metrics(sweep)))
    rows = [[*sweep.keys, "seeds", *map(_heading, metrics)]]
    for values, own in sweep.by(*sweep.keys).items():
        means = (mean_text(own, name) for name in metrics)
        rows.append([*map(shown, values), _count(len(own.finished), own), *means])
    return rows


def differences(sweep: Table, key: str) -> Listing:
    """Each set-up minus the one that has the first value of `key`, and is otherwise the same."""
    rest, first = independent(sweep, sweep.varied, [key]), (sweep.rows[0][key],)
    metrics = list(filter(sweep.by(key)[first].has, _main_metrics(sweep)))
    rows = [[*rest, key, "pairs", *map(_heading, metrics)]]
    for values, alike in sweep.by(*rest).items():
        groups = alike.by(key)
        base = groups.pop(first, None)
        for value, own in groups.items() if base else ():
            pairs = _count(own.mean(sweep.score, base).seeds, own)
            leads = (mean_text(own, name, base) for name in metrics)
            rows.append([*map(shown, values + value), pairs, *leads])
    return rows


def provenance(sweep: Table) -> list[str]:
    """What was real and what was simulated, in a sentence for each kind of cell."""
    counts = Counter(cell["provenance"] for cell in sweep.finished if cell["provenance"])
    if len(counts) == 1:
        return list(counts)
    return [f"{count} cell(s): {sentence}" for sentence, count in counts.most_common()]


def mean_text(set_up: Table, metric: str, minus: Table | None = None) -> str:
    """A metric's mean over the seeds with its interval, or its paired difference from `minus`."""
    found, finished = set_up.mean(metric, minus), len(set_up.finished)
    words = set_up.metrics[metric].text(found, "+" if minus else "")
    # A loss that has diverged is unknown, and the mean of the rest would flatter.
    fewer = not minus and 0 < found.seeds < finished
    return f"{words} ({found.seeds} of {finished} seeds)" if fewer else words


def _main_metrics(sweep: Table) -> list[str]:
    return [sweep.score, *sweep.users_metrics, "nmse_db", "mean_nmse_db"]


def _heading(metric: str) -> str:
    if metric not in METRICS:  # one of the user's
        return f"last {printable(metric[:40])}"
    name = METRICS[metric].name
    return _HEADINGS.get(metric, name[0].lower() + name[1:])


def _count(some: int, set_up: Table) -> str:
    total = len(set_up.cells.rows)
    return str(total) if some == total else f"{some} of {total}"

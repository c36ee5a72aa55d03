"""A sweep as tables of text: each set-up's outcome, and differences paired by seed."""

from collections import Counter
from collections.abc import Sequence

from testbed.report.drawing import shown
from testbed.report.formats import Listing
from testbed.report.metrics import METRICS
from testbed.report.table import Table
from testbed.study.panels import independent

_HEADINGS = {
    "accuracy": "last accuracy",
    "loss": "last loss",
    "metric": "last metric",
    "nmse_db": "devices' NMSE",
    "mean_nmse_db": "mean's NMSE",
}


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
    words = METRICS[metric].text(found, "+" if minus else "")
    # A loss that has diverged is unknown, and the mean of the rest would flatter.
    fewer = not minus and 0 < found.seeds < finished
    return f"{words} ({found.seeds} of {finished} seeds)" if fewer else words


def _main_metrics(sweep: Table) -> list[str]:
    return [sweep.score, "metric", "nmse_db", "mean_nmse_db"]


def _heading(metric: str) -> str:
    name = METRICS[metric].name
    return _HEADINGS.get(metric, name[0].lower() + name[1:])


def _count(some: int, set_up: Table) -> str:
    total = len(set_up.cells.rows)
    return str(total) if some == total else f"{some} of {total}"

"""A sweep as tables of text: each set-up's outcome, and differences paired by seed."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from testbed.report.quantities import QUANTITIES
from testbed.study.curves import independent, over_seeds, shown
from testbed.study.reading import StoredCell, StoredSweep, grouped

Table = tuple[list[str], list[list[str]]]  # the heading and the rows

_HEADINGS = {
    "accuracy": "last accuracy",
    "loss": "last loss",
    "metric": "last metric",
    "nmse_db": "devices' NMSE",
    "mean_nmse_db": "mean's NMSE",
}


def outcomes(sweep: StoredSweep, figures: Sequence[str] = ()) -> Table:
    """A row for each set-up: its keys, how many seeds finished, and the means over those."""
    figures = [name for name in figures or _main_figures(sweep) if sweep.has(name)]
    rows = [
        [*map(shown, values), _seeds(cells), *(text(cells, name) for name in figures)]
        for values, cells in grouped(sweep.cells, sweep.keys).items()
    ]
    return [*sweep.keys, "seeds", *map(_heading, figures)], rows


def differences(sweep: StoredSweep, key: str) -> Table:
    """Each set-up minus the one that has the first value of `key`, and is otherwise the same."""
    rest, first = independent(sweep.cells, sweep.varied, [key]), sweep.cells[0].set_up([key])
    bases = replace(sweep, cells=grouped(sweep.cells, [key])[first])
    figures = [name for name in _main_figures(sweep) if bases.has(name)]
    rows = []
    for values, alike in grouped(sweep.cells, rest).items():
        groups = grouped(alike, [key])
        base = groups.pop(first, [])
        for (value,), cells in groups.items() if base else ():
            pairs = over_seeds(cells, sweep.score, base).seeds
            leads = (text(cells, name, base) for name in figures)
            rows.append([*map(shown, (*values, value)), _count(pairs, len(cells)), *leads])
    return [*rest, key, "pairs", *map(_heading, figures)], rows


def provenance(sweep: StoredSweep) -> list[str]:
    """What was real and what was simulated, in a sentence for each kind of cell."""
    counts = Counter(cell.provenance for cell in sweep.cells if cell.provenance)
    if len(counts) == 1:
        return list(counts)
    return [f"{count} cell(s): {sentence}" for sentence, count in counts.most_common()]


def aligned(table: Table, limit: int) -> list[str]:
    """For a terminal."""
    rows = [table[0], *table[1][:limit]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return lines + [f"and {len(table[1]) - limit} more"] * (len(table[1]) > limit)


def _main_figures(sweep: StoredSweep) -> list[str]:
    return [sweep.score, "metric", "nmse_db", "mean_nmse_db"]


def _heading(figure: str) -> str:
    name = QUANTITIES[figure].name
    return _HEADINGS.get(figure, name[0].lower() + name[1:])


def _seeds(cells: Sequence[StoredCell]) -> str:
    return _count(sum(bool(cell.rounds) for cell in cells), len(cells))


def _count(some: int, total: int) -> str:
    return str(total) if some == total else f"{some} of {total}"


def text(
    cells: Sequence[StoredCell], figure: str, others: Sequence[StoredCell] | None = None
) -> str:
    """A figure's mean over the seeds with its interval, or its lead over `others`."""
    found = over_seeds(cells, figure, others)
    words = QUANTITIES[figure].text(found.mean, found.margin, "" if others is None else "+")
    finished = sum(bool(cell.rounds) for cell in cells)
    # A loss that has diverged is unknown, and the mean of the rest would flatter.
    fewer = others is None and 0 < found.seeds < finished
    return f"{words} ({found.seeds} of {finished} seeds)" if fewer else words

"""A sweep from its file to its CSV."""

import sys
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from testbed.errors import RunError
from testbed.study.cells import Cell, Json, cells_of
from testbed.study.inputs import Inputs
from testbed.study.running import run_cells
from testbed.study.statistics import estimate, outcome
from testbed.study.store import Store, open_store
from testbed.study.sweep_file import Sweep
from testbed.study.table import sweep_csv

RESULTS = "results.csv"
_SHOWN = 40  # lines of the closing summary
_WARNINGS_SHOWN = 5


def run_sweep(sweep: Sweep, out: Path, *, workers: int | None, scheduler: str | None) -> None:
    """Run what is missing, write the CSV and print a summary. RunError if a cell failed."""
    cells = cells_of(sweep, Inputs(out))
    warnings = list(dict.fromkeys(text for config in sweep.configs for text in config.warnings()))
    # Those about radios first: they must not be lost among the others.
    for warning in sorted(warnings, key=lambda text: "ISM" not in text)[:_WARNINGS_SHOWN]:
        print(f"Warning: {warning}", file=sys.stderr)
    with open_store(out, [RESULTS]) as store:
        failures = run_cells(cells, store, workers=workers, scheduler=scheduler)
        path = store.write(RESULTS, sweep_csv(cells, store, failures))
        print(f"{_summary(cells, store)}\nEvery round of every cell: {path}")
    if failed := [cell for cell in cells if cell.name in failures]:
        raise RunError(
            f"{len(failed)} of {len(cells)} cell(s) failed, and the others are kept; the column "
            f"`error` says why, and starting again retries them. The first is {failed[0].label}: "
            f"{failures[failed[0].name]}"
        )


def _summary(cells: Sequence[Cell], store: Store) -> str:
    groups: defaultdict[tuple[str, ...], list[Json]] = defaultdict(list)
    provenance: dict[str, None] = {}
    for cell in cells:
        if result := store.result(cell):
            groups[tuple(map(str, cell.values.values()))[:-1]].append(outcome(result))
            provenance[result["provenance"]["summary"]] = None
    rows = [(*cells[0].keys[:-1], "seeds", "last accuracy", "mean NMSE")]
    for values, seeds in list(groups.items())[:_SHOWN]:
        accuracy, nmse = (estimate(seed[key] for seed in seeds) for key in ("accuracy", "nmse_db"))
        rows.append((*values, str(len(seeds)), accuracy.text("%", 100), nmse.text(" dB")))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if len(groups) > _SHOWN:
        lines.append(f"and {len(groups) - _SHOWN} more")
    if any(len(seeds) > 1 for seeds in groups.values()):
        lines.append("± is the 95% confidence interval over the seeds.")
    return "\n".join([*lines, *provenance]) if groups else "No cell finished."

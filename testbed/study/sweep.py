"""A sweep from its cells to its CSV, and the lines that close it."""

import shlex
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from testbed.config.idle import sweep_warnings
from testbed.errors import RunError
from testbed.report.formats import Listing, as_columns, as_csv
from testbed.report.table import Table
from testbed.study import summaries
from testbed.study.cells import Cell, Json, cells_of
from testbed.study.inputs import Inputs
from testbed.study.reading import read_sweep
from testbed.study.running import run_cells
from testbed.study.store import RESULTS, open_store
from testbed.study.sweep_file import Sweep

_SHOWN = 40  # lines of the closing summary
_WARNINGS_SHOWN = 5


def run_sweep(sweep: Sweep, out: Path, *, workers: int | None, scheduler: str | None) -> None:
    """Run what is missing, write the CSV and print a summary. RunError if a cell failed."""
    stored = complete(cells_of(sweep, Inputs(out)), out, workers=workers, scheduler=scheduler)
    print(summary(stored, summaries.outcomes(stored)))
    print(f"Every round of every cell: {out / RESULTS}")
    print(f"Plot it: airgrad report {shlex.quote(str(out))}")
    if failure := failure_of(stored):
        raise RunError(failure)


def complete(
    cells: Sequence[Cell],
    out: Path,
    *,
    workers: int | None,
    scheduler: str | None,
    progress: bool = True,
    notes: Json | None = None,
    outputs: Mapping[str, Callable[[Table], bytes | None]] | None = None,
) -> Table:
    """Run the cells that `out` lacks, and write its CSV. A cell that fails stops no other.

    notes: kept for the report. outputs: more files to write, each with what makes its content.
    """
    for warning in sweep_warnings([cell.config for cell in cells])[:_WARNINGS_SHOWN]:
        print(f"Warning: {warning}", file=sys.stderr)
    with open_store(out, [RESULTS, *(outputs or ())]) as store:
        failures = run_cells(
            cells,
            store,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            on_start=lambda: store.save_index(cells, {}, notes or {}),
        )
        store.save_index(cells, failures, notes or {})
        stored = read_sweep(out)
        store.write(RESULTS, [as_csv(*stored.exported())])
        for name, make in (outputs or {}).items():
            if content := make(stored):
                store.write(name, [content])
    return stored


def summary(sweep: Table, table: Listing) -> str:
    """The table for a terminal, and what in it was real and what was simulated."""
    if not sweep.finished:
        return "No cell finished."
    lines = as_columns(table, _SHOWN)
    if any(own.finished[1:] for own in sweep.cells.by(*sweep.keys).values()):
        lines.append("± is the 95% confidence interval over the seeds.")
    return "\n".join(lines + summaries.provenance(sweep))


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

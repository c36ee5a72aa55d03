"""All experiments as one sweep, then the figures, their numbers and the table of claims."""

import dataclasses
from pathlib import Path

from testbed.errors import RunError
from testbed.report import style
from testbed.study.cells import Cell, Json
from testbed.study.inputs import Inputs
from testbed.study.paper.claims import antenna_table, claims_table
from testbed.study.paper.experiments import FULL, Scale, experiments
from testbed.study.paper.figures import FIGURES, Numbers
from testbed.study.paper.numbers import numbers
from testbed.study.running import run_cells
from testbed.study.store import Store, open_store
from testbed.study.sweep import RESULTS
from testbed.study.table import csv_lines, sweep_csv

CLAIMS = "claims.md"
_IMAGES = ("png", "pdf")
_OUTPUTS = [CLAIMS, RESULTS, *(f"{name}.{kind}" for name in FIGURES for kind in (*_IMAGES, "csv"))]
_KEYS = ("devices", "antennas", "batch", "channel.noise_power", "receiver", "seed")


def reproduce(
    scale: Scale, settings: Json, out: Path, *, workers: int | None, scheduler: str | None
) -> None:
    """Run what is missing, write everything, and print the claims. RunError if a cell failed."""
    by_figure = experiments(scale, settings, Inputs(out))
    cells = {c.name: dataclasses.replace(c, keys=_KEYS) for own in by_figure.values() for c in own}
    trained = [cell for cell in cells.values() if cell.measure == "training"]
    with open_store(out, _OUTPUTS) as store:
        failures = run_cells(cells.values(), store, workers=workers, scheduler=scheduler)
        store.write(RESULTS, sweep_csv(trained, store, failures))
        found = numbers(by_figure, store)
        _write_figures(found, scale, store)
        text = _claims(found, scale, trained, store, len(failures))
        store.write(CLAIMS, [text.encode()])
    print(f"{text}\nThe figures (PNG, PDF), their numbers (CSV) and {CLAIMS} are in {out}")
    if failures:
        name, why = next(iter(failures.items()))
        raise RunError(
            f"{len(failures)} of {len(cells)} cell(s) failed and are missing from the figures; "
            f"starting again retries them. The first is {cells[name].label}: {why}"
        )


def _write_figures(found: Numbers, scale: Scale, store: Store) -> None:
    for name, samples in found.items():
        store.write(f"{name}.csv", csv_lines(*samples.table()))
    note = (
        f"{scale.rounds} rounds on a simulated link with a known channel.\n"
        f"Means of {scale.seeds} seeds, in their 95% confidence bands."
    )
    with style.styled():
        for name, draw in FIGURES.items():
            if found[name].rows:
                figure = draw(found, note)
                for kind in _IMAGES:
                    store.write(f"{name}.{kind}", [style.render(figure, kind)])


def _claims(found: Numbers, scale: Scale, cells: list[Cell], store: Store, failed: int) -> str:
    judged = scale.rounds == FULL.rounds and scale.seeds >= FULL.seeds
    result = next(filter(None, map(store.result, cells)), None)
    lines = [
        f"Means of {scale.seeds} seeds after {scale.rounds} rounds; ± is the 95% confidence "
        "interval. NMSE is the mean over the rounds.",
        result["provenance"]["summary"] if result else "",
        "" if judged else "**This run is shorter than the paper's, so it only shows the method.**",
        f"**{failed} cell(s) failed, so some means have fewer seeds.**" if failed else "",
    ]
    parts = [
        "\n".join(filter(None, lines)),
        claims_table(found, judged),
        f"Accuracy and NMSE against the antennas, at K = {scale.many_devices} and batch 1:",
        antenna_table(found["antennas"]),
    ]
    return "\n\n".join(parts) + "\n"

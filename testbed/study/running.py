"""Getting cells done: skip the finished, check the rest, run them, and keep each result."""

import contextlib
import dataclasses
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from tqdm import tqdm

from testbed.errors import InputError
from testbed.study.cells import Cell, Json
from testbed.study.cluster import ClusterPool
from testbed.study.local import LocalPool
from testbed.study.store import Store


class Pool(Protocol):
    """Where cells run."""

    def make_room(self, cell_bytes: float) -> None:
        """Get ready for cells that need so much memory."""

    def run(self, cells: Sequence[Cell]) -> Iterator[tuple[Cell, Json]]:
        """Each cell with its answer, as they finish."""

    def close(self) -> None:
        """Stop whatever was started."""


def run_cells(
    cells: Iterable[Cell], store: Store, *, workers: int | None, scheduler: str | None
) -> dict[str, str]:
    """Run those that `store` lacks, each once. Returns why each failed one failed, by its name."""
    unique = {cell.name: cell for cell in cells}
    waiting = [cell for cell in unique.values() if store.result(cell) is None]
    done = len(unique) - len(waiting)
    if not waiting:
        _say(f"All {done} cell(s) are finished already.")
        return {}
    failures = {}
    with contextlib.closing(_pool(waiting, workers, scheduler)) as pool:
        _say(f"{len(unique)} cell(s): {done} finished already, {len(waiting)} to run on {pool}.")
        _check(waiting, pool)
        # Cells differ much in length, so the time left is taken from the average, not the latest.
        with tqdm(total=len(unique), initial=done, unit="cell", smoothing=0, disable=None) as bar:
            for count, (cell, answer) in enumerate(pool.run(waiting), done + 1):
                if "result" in answer:
                    store.save(cell, answer["result"])
                    if bar.disable:
                        _say(f"Cell {count}/{len(unique)} finished: {cell.label}")
                else:
                    failures[cell.name] = answer["error"]
                    _say(f"Cell {count}/{len(unique)} failed: {cell.label}: {answer['error']}")
                bar.update()
    return failures


def _pool(cells: Sequence[Cell], workers: int | None, scheduler: str | None) -> Pool:
    exclusive = any(
        (config.link == "pluto" and not config.radio.emulate) or config.gnuradio.enabled
        for config in (cell.config for cell in cells)
    )
    if exclusive and (scheduler or (workers or 1) > 1):
        raise InputError(
            "radios and a GNU Radio flowgraph serve one cell at a time; "
            "leave out --scheduler and --workers"
        )
    if scheduler:
        return ClusterPool(scheduler)
    return LocalPool(1 if exclusive else workers)


def _check(cells: Sequence[Cell], pool: Pool) -> None:
    """Have the workers try the data, the model, the frame and the channel of every set-up."""
    set_ups = (
        dataclasses.replace(
            cell,
            config=cell.config.model_copy(update={"seed": 0}),
            keys=cell.keys[:-1],
            measure="check",
        )
        for cell in cells
    )
    first, *rest = {cell.name: cell for cell in set_ups}.values()
    needed = 1.0
    for batch in ([first], rest):  # one alone at first, because it may download the data set
        for cell, answer in pool.run(batch):
            if answer.get("bad_input"):
                error = InputError(answer["error"])
                where = f"In the cell with {cell.label}. " if cell.keys else ""
                error.add_note(f"{where}No cell was started.")
                raise error
            needed = max(needed, answer.get("result", {}).get("memory_bytes", 0))
    pool.make_room(needed)


def _say(message: str) -> None:
    tqdm.write(message, sys.stderr)

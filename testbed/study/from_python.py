"""Sweeps and comparisons from Python, and their results as an object."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from testbed.config import presets
from testbed.config.document import Document, Keys, Place, read_yaml
from testbed.config.loading import layers
from testbed.errors import InputError, RunError
from testbed.progress import say
from testbed.report import latex, markup, style
from testbed.report.table import Table
from testbed.report.untrusted import mapping
from testbed.runs.folder import kept_or_temporary
from testbed.study import compare as comparing
from testbed.study import summaries
from testbed.study.cells import Cell, cells_of
from testbed.study.cluster import Scheduler
from testbed.study.entrants import Cases
from testbed.study.inputs import Inputs
from testbed.study.page import sweep_page
from testbed.study.panels import column_plot, panels, worded
from testbed.study.running import Execution, complete
from testbed.study.sweep_file import expand
from testbed.study.tex_table import tex_table

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

ConfigSource = str | Path | Mapping[str, Any] | None

_NOTHING_KEPT = "Nothing is kept. To keep the finished cells, give `out`."


class Study:
    """The results of a sweep or a comparison. Nothing that its folder names is imported."""

    def __init__(self, stored: Table, path: Path | None) -> None:
        self._stored = stored
        self.path = path  # None if nothing was kept

    @property
    def settings(self) -> dict[str, str]:
        """Of a comparison: the rate and the options that it chose for each scheme."""
        return dict(mapping(self._stored.notes.get("settings")))

    def table(self) -> "pandas.DataFrame":
        """As results.csv: a row for each round of each cell, and one for each cell that failed."""
        import pandas

        columns, rows = self._stored.exported()
        table, numeric = pandas.DataFrame(rows, columns=columns), ["round", *self._stored.metrics]
        table[numeric] = table[numeric].apply(pandas.to_numeric, errors="coerce")
        return table

    def summary(self) -> "pandas.DataFrame":
        """A row for each set-up: its `seeds`, those `missing`, and each metric's mean over them.

        Accuracy and loss are those after the last round; the others are means over the rounds.
        Decibels are averaged as powers. A column that ends in `_ci95` is half the width of the
        95% confidence interval. `marks` has † for `over_budget` and ‡ for `large_side_information`.
        """
        import pandas

        stored = self._stored
        return pandas.DataFrame(stored.summary(list(filter(stored.has, stored.metrics))))

    def plot(
        self,
        x: str | None = None,
        y: str | None = None,
        by: str | Sequence[str] | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        against: Any = None,
        file: str | Path | None = None,
        labels: Mapping[Any, str] | None = None,
        bands: bool = True,
        xlabel: str | None = None,
        ylabel: str | None = None,
        title: str | None = None,
    ) -> "Figure":
        """Means over the seeds in their 95% bands, as wide as a journal's column.

        x: a key that varies, or "round", "airtime_s", "energy" or "seconds". By default the
            numeric key with the most values.
        y: a column of `table`. By default the accuracy, the loss, or an error study's NMSE.
        by: the key or keys that tell the curves apart. Any other key that varies gets panels.
        where: only the cells with these values, such as {"antennas": 8}.
        against: a curve to subtract from the others, seed by seed.
        file: also save it, as .pdf, .svg or .png.
        labels: other names for curves or values, such as {"aircomp": "AirComp [3]"}.
        bands: False leaves out the confidence bands and error bars.
        xlabel, ylabel, title: your own. They and `labels` may hold $mathematics$.

        Whatever you have changed in Matplotlib's rcParams wins over airgrad's style.
        """
        found = panels(self._stored, x, y, by, where, against, labels=labels)
        figure = column_plot(worded(found, bands, xlabel, ylabel, title))
        if file is not None:
            style.save(figure, Path(file).expanduser())
        return figure

    def report(
        self,
        file: str | Path,
        *,
        target: float | str | None = None,
        labels: Mapping[Any, str] | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> Path:
        """Write what `airgrad report` would: the page as .html, or a LaTeX table as .tex.

        target: the accuracy, such as 0.8, or the loss to which the table counts rounds, airtime
            and energy. By default one near the best, which the table states.
        labels, where: as for `plot`, for the table. That of a comparison is at its own SNR.
        """
        path = Path(file).expanduser()
        if path.suffix.lower() == ".tex":
            table = tex_table(self._stored, target, labels, where)
            markup.write_page(path, table, start=latex.START)
        elif path.suffix.lower() not in markup.SUFFIXES:
            raise InputError(
                f"{path}: a report is a page in .html or a LaTeX table in .tex; end its name in "
                "one, or use plot(file=...) for a picture, or summary().to_csv(...) for a CSV file"
            )
        elif any(option is not None for option in (target, labels, where)):
            raise InputError(f"{path}: target, labels and where are for a table; end it in .tex")
        else:
            markup.write_page(path, sweep_page(self._stored))
        return path

    def __repr__(self) -> str:
        return summaries.summary(self._stored, summaries.outcomes(self._stored))


def sweep(
    config: ConfigSource = None,
    out: str | Path | None = None,
    *,
    grid: Mapping[str, Any] | None = None,
    cases: Sequence[Mapping[str, Any]] | None = None,
    seeds: int | Sequence[int] | None = None,
    workers: int | None = None,
    scheduler: "Scheduler | None" = None,
    progress: bool = True,
    **keys: Any,
) -> Study:
    """Run a grid of configurations and seeds, each in a worker process.

    config: a preset's name, a configuration or a sweep, as a file or as nested keys. Keyword
        arguments set keys in every cell. Plug-ins may be objects, here and in `grid` and `cases`.
    out: the sweep's folder, whose finished cells are not run again. None keeps nothing.
    grid, cases, seeds: as in a sweep file, such as grid={"channel.snr_db": [0, 10]}.
    workers, scheduler: as `airgrad sweep --workers` and `--scheduler`, which here may also be a
        Dask cluster or Client.

    A cell that fails gives a warning, and shows in the results. RunError if all fail.
    """
    axes = {"grid": grid and _plain(grid), "cases": cases, "seeds": _plain(seeds)}
    document = _sweep_document(config, {k: v for k, v in axes.items() if v is not None})
    expanded = expand(document, [*layers(keys)])
    if twice := [key for key in keys if key in (grid or ())]:
        raise InputError(f"{twice[0]} is both on the grid and set for every cell; keep one")
    with kept_or_temporary(out, _NOTHING_KEPT) as folder:
        cells = cells_of(expanded, Inputs(folder))
        return _study(cells, folder, out, Execution(workers, scheduler, progress, warnings.warn))


def compare(
    config: ConfigSource = None,
    out: str | Path | None = None,
    *,
    schemes: Sequence[Any] | None = None,
    cases: Cases | None = None,
    snr_db: float | Sequence[float] | Literal["own"] | None = None,
    grid: Mapping[str, Any] | None = None,
    seeds: int | Sequence[int] | None = None,
    quick: bool = False,
    tune: bool = False,
    workers: int | None = None,
    scheduler: "Scheduler | None" = None,
    progress: bool = True,
    **keys: Any,
) -> Study:
    """Run several schemes on the same data, channels and seeds, over the SNR.

    schemes: names, "error-free", "separate+RECEIVER", or a Scheme of your own, as a class or an
        instance. By default all that the set-up allows.
    cases: keys by label, such as {"ZF": {"scheme": "aircomp", "options": {"unbiased": True}}}.
    grid: the values of further keys, such as {"antennas": [1, 2, 4]}.
    snr_db: the SNRs in dB, or "own" for that of `config` alone, which also suits real radios.
    seeds, quick, tune: as the options of `airgrad compare`. The rest is as for `sweep`.
    """
    levels = _plain(snr_db)
    with kept_or_temporary(out, _NOTHING_KEPT) as folder:
        planned = comparing.plan(
            config,
            [*layers(keys)],
            folder,
            schemes=schemes if schemes is None or isinstance(schemes, list | tuple) else [schemes],
            snr_db=levels if levels is None or isinstance(levels, list | str) else [levels],
            seeds=_plain(seeds),
            cases=cases,
            grid=grid and _plain(grid),
            quick=quick,
            tune=tune,
        )
        for remark in planned.remarks:
            say(remark) if progress else warnings.warn(remark, stacklevel=2)
        return _study(planned, folder, out, Execution(workers, scheduler, progress, warnings.warn))


def _study(
    work: Sequence[Cell] | comparing.Comparison, folder: Path, out: object, how: Execution
) -> Study:
    workers = how.workers
    if workers is not None and (type(workers) is not int or workers < 1 or how.scheduler):
        raise InputError(f"workers is {workers!r}; give a whole number from 1, and no scheduler")
    if isinstance(work, comparing.Comparison):
        stored = work.run(folder, how, pages=bool(out))
    else:
        stored = complete(work, folder, how)
    if failure := summaries.failure_of(stored):
        if not stored.finished:
            raise RunError(failure)
        warnings.warn(failure, stacklevel=3)
    return Study(stored, None if out is None else folder)


def _sweep_document(config: ConfigSource, axes: dict[str, Any]) -> Document:
    """What a sweep file would say."""
    here: dict[Keys, Place] = {(): Place("the sweep")}
    if isinstance(config, Mapping):
        found = Document(dict(config), here)
    else:
        name = os.path.expanduser(config or presets.DEFAULT)
        found = read_yaml(presets.find_config(name))
    if found.data.keys() & {"set", "cases", "grid", "seeds"}:
        places = {keys: at for keys, at in found.places.items() if not axes.keys() & keys[:1]}
        return Document(found.data | axes, places | {(key,): here[()] for key in axes})
    if isinstance(config, Mapping):
        fixed = dict(config)
        base = {"extends": str(fixed.pop("extends"))} if "extends" in fixed else {}
        return Document(base | {"set": fixed} | axes, here)
    return Document({"extends": name} | axes, here)


def _plain(values: Any) -> Any:
    """Ranges, tuples and NumPy's arrays and numbers as the lists and numbers of a sweep file."""
    if isinstance(values, Mapping):
        return {key: _plain(item) for key, item in values.items()}
    if isinstance(values, range) and len(values) > 10**6:
        raise InputError(f"{values} has {len(values):,} values, too many for a sweep; give fewer")
    if isinstance(values, list | tuple | range):
        return [item.item() if isinstance(item, np.generic) else item for item in values]
    return values.tolist() if isinstance(values, np.ndarray | np.generic) else values

"""Running an experiment from Python, and its results as an object."""

import contextlib
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.errors import InputError
from testbed.parts.given import given_for, is_given
from testbed.progress import in_notebook
from testbed.runs.folder import kept_or_temporary
from testbed.runs.reading import StoredRun, read_run
from testbed.runs.resuming import config_to_run
from testbed.system import require_posix

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure
    from torch import nn

    from testbed.study.from_python import Study


class Run:
    """A finished or stored run. Nothing that its folder names is imported, except by `model`."""

    def __init__(self, stored: StoredRun, path: Path | None, model: Any = None) -> None:
        self._stored, self._model = stored, stored.config.get("model") if model is None else model
        self.path = path  # None if nothing was kept
        self.config = stored.config  # every key, as nested dictionaries
        self.rounds = stored.rounds  # the lines of rounds.jsonl
        self.provenance = stored.meta.get("provenance", {})  # what was real, what simulated

    @cached_property
    def model(self) -> "nn.Module":
        """The global model after the last round, in evaluation mode on the CPU.

        It is built anew, so a `model: my_module:build` is imported and called, as for a resume.
        """
        return self.model_from(self._model)

    def model_from(self, model: Any) -> "nn.Module":
        """As `model`, for a stored run whose key `model` was a Python object: pass that again."""
        from testbed.runs.trained import trained_model

        return trained_model(self._stored, self._parameters, model)

    @cached_property
    def _parameters(self) -> dict[str, Any]:
        from testbed.runs.trained import stored_parameters

        return stored_parameters(self._stored)

    def table(self) -> "pandas.DataFrame":
        """`rounds`, with a row for each."""
        import pandas

        return pandas.DataFrame(self.rounds)

    def plot(
        self,
        x: str = "round",
        y: str | None = None,
        *,
        file: str | Path | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        title: str | None = None,
    ) -> "Figure":
        """A plot of one metric in each round, as wide as a journal's column.

        x: "round", or "airtime_s", "energy" or "seconds" so far.
        y: a column of `table` that holds a number. By default the accuracy, or else the loss.
        file: also save it, as .pdf, .svg or .png.
        xlabel, ylabel, title: your own, which may hold $mathematics$.

        Whatever you have changed in Matplotlib's rcParams wins over airgrad's style.
        """
        from testbed.report.runs import table_of_runs
        from testbed.study.from_python import Study

        study = Study(table_of_runs([self._stored]), self.path)
        return study.plot(x, y, file=file, xlabel=xlabel, ylabel=ylabel, title=title)

    def __repr__(self) -> str:
        where = f" in {self.path}" if self.path else ""
        return f"<Run of {len(self.rounds)} round(s){where}. {self.provenance.get('summary', '')}>"


def run(
    config: str | Path | Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    *,
    resume: bool = False,
    record: bool = False,
    progress: bool | None = None,
    live: bool | int = False,
    live_host: str | None = None,
    on_round: Callable[[dict[str, Any]], object] | None = None,
    **keys: Any,
) -> Run:
    """Train a model, with every gradient sent over the air.

    config: a preset's name, a YAML file or nested keys. Keyword arguments override its keys,
        sections as dictionaries. The key of any part also takes the object itself. By default the
        preset `loopback` or, with `resume`, the configuration of the run in `out`.
    out: the run folder. None keeps nothing.
    resume, record: as `airgrad run --resume` and `--record`.
    progress: show what the command line shows, on standard error. By default in a notebook.
    live: serve a page that follows the run, as `--live` does. A number is its port.
    live_host: serve that page also through a proxy of this name, as `--live-host` does.
    on_round: is called with each round's line, as in rounds.jsonl. It stops the run by returning
        True or raising StopIteration, and such a run can be resumed.
    """
    require_posix()
    from testbed.report.live import following
    from testbed.training import train

    resumed = Path(out).expanduser() if resume and out is not None else None
    settings, shown = config_to_run(config, keys, resumed), progress
    if shown is None:
        shown = in_notebook()
    if out is None and (resume or record):
        raise InputError("resuming and recording need a run folder; give one as `out`")
    if not (on_round is None or callable(on_round)):
        raise InputError(f"on_round is {on_round!r:.80}; give a function that takes a round's line")
    with kept_or_temporary(out) as folder:
        page = following(folder, None if isinstance(live, bool) else live, live_host)
        with contextlib.nullcontext() if live is False and live_host is None else page:
            train(settings, folder, on_round=on_round, resume=resume, record=record, progress=shown)
        model = given_for("model", settings.model).value if is_given(settings.model) else None
        result = Run(read_run(folder), None if out is None else folder, model)
        _ = result._parameters  # now, before the folder is removed or a resume moves it on
        return result


def load(path: str | Path) -> "Run | Study":
    """The run or the sweep in a folder, finished or not."""
    from testbed.study.store import is_sweep, read_sweep

    folder = Path(path).expanduser()
    if not is_sweep(folder):
        return Run(read_run(folder), folder)
    from testbed.study.from_python import Study

    return Study(read_sweep(folder), folder)

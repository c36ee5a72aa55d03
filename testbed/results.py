"""Running an experiment from Python, and its results as an object."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.config import load_config
from testbed.errors import InputError
from testbed.progress import in_notebook
from testbed.runs.folder import kept_or_temporary
from testbed.runs.reading import StoredRun, read_run
from testbed.system import require_posix

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from testbed.study.from_python import Study


class Run:
    """A finished or stored run. Nothing that its folder names is imported."""

    def __init__(self, stored: StoredRun, path: Path | None) -> None:
        self._stored = stored
        self.path = path  # None if nothing was kept
        self.config = stored.config  # every key, as nested dictionaries
        self.rounds = stored.rounds  # the lines of rounds.jsonl
        self.provenance = stored.meta.get("provenance", {})  # what was real, what simulated

    def table(self) -> "pandas.DataFrame":
        """`rounds`, with a row for each."""
        import pandas

        return pandas.DataFrame(self.rounds)

    def plot(
        self, x: str = "round", y: str | None = None, *, file: str | Path | None = None
    ) -> "Figure":
        """A plot of one metric in each round, as wide as a journal's column.

        x: "round", or "airtime_s", "energy" or "seconds" so far.
        y: a column of `table` that holds a number. By default the accuracy, or else the loss.
        file: also save it, as .pdf, .svg or .png.
        """
        from testbed.report.runs import table_of_runs
        from testbed.study.from_python import Study

        return Study(table_of_runs([self._stored]), self.path).plot(x, y, file=file)

    def __repr__(self) -> str:
        where = f" in {self.path}" if self.path else ""
        return f"<Run of {len(self.rounds)} round(s){where}. {self.provenance.get('summary', '')}>"


def run(
    config: str | Path | Mapping[str, Any] = "loopback",
    out: str | Path | None = None,
    *,
    resume: bool = False,
    record: bool = False,
    progress: bool | None = None,
    live: bool | int = False,
    **keys: Any,
) -> Run:
    """Train a model, with every gradient sent over the air.

    config: a preset's name, a YAML file or nested keys. Keyword arguments override its keys,
        sections as dictionaries. The key of any part also takes the object itself.
    out: the run folder. None keeps nothing.
    resume, record: as `airgrad run --resume` and `--record`.
    progress: show what the command line shows, on standard error. By default in a notebook.
    live: serve a page that follows the run, as `--live` does. A number is its port.
    """
    require_posix()
    from testbed.report.live import following
    from testbed.training import train

    settings, shown = load_config(config, keys), progress
    if shown is None:
        shown = in_notebook()
    if out is None and (resume or record):
        raise InputError("resuming and recording need a run folder; give one as `out`")
    with kept_or_temporary(out) as folder:
        port = None if live is True else live
        with contextlib.nullcontext() if live is False else following(folder, port):
            train(settings, folder, resume=resume, record=record, progress=shown)
        return Run(read_run(folder), None if out is None else folder)


def load(path: str | Path) -> "Run | Study":
    """The run or the sweep in a folder, finished or not."""
    from testbed.study.store import is_sweep, read_sweep

    folder = Path(path).expanduser()
    if not is_sweep(folder):
        return Run(read_run(folder), folder)
    from testbed.study.from_python import Study

    return Study(read_sweep(folder), folder)

"""Running an experiment from Python, and its results as an object."""

import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.config import load_config
from testbed.errors import InputError
from testbed.runs.reading import StoredRun, read_run

if TYPE_CHECKING:
    import pandas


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

    def __repr__(self) -> str:
        where = f" in {self.path}" if self.path else ""
        return f"<Run of {len(self.rounds)} round(s){where}. {self.provenance.get('summary', '')}>"


def run(
    config: str | Path | Mapping[str, Any] = "loopback",
    out: str | Path | None = None,
    *,
    resume: bool = False,
    record: bool = False,
    progress: bool = False,
    **keys: Any,
) -> Run:
    """Train a model, with every gradient sent over the air.

    config: a preset's name, a YAML file or nested keys. Keyword arguments override its keys,
        sections as dictionaries. `model`, `dataset`, `receiver` and `scheme` also take the object.
    out: the run folder. None keeps nothing.
    resume, record: as `airgrad run --resume` and `--record`.
    progress: show what the command line shows, on standard error.
    """
    from testbed.training import train

    settings = load_config(config, keys)
    for warning in settings.warnings() if not progress else ():
        warnings.warn(warning, stacklevel=2)
    if out is not None:
        train(settings, Path(out).expanduser(), resume=resume, record=record, progress=progress)
        return load(out)
    if resume or record:
        raise InputError("resuming and recording need a run folder; give one as `out`")
    with tempfile.TemporaryDirectory(prefix="airgrad-") as folder:
        try:
            train(settings, Path(folder), progress=progress)
        except BaseException as error:  # the folder goes, and with it the advice to resume there
            error.__notes__ = [n for n in getattr(error, "__notes__", []) if "are kept" not in n]
            raise
        return Run(read_run(folder), None)


def load(path: str | Path) -> Run:
    """The run in a folder, finished or not."""
    stored = read_run(path)
    return Run(stored, stored.path)

"""Where a run goes, and which one is resumed, when the user names no folder."""

import contextlib
import os
import time
from pathlib import Path

from testbed.config import Config, load_config
from testbed.errors import InputError
from testbed.runs import contents
from testbed.runs.reading import read_meta
from testbed.runs.resuming import conflicts
from testbed.system import os_errors

HOME = Path("runs")


def new_run(name: str) -> Path:
    """A name such as runs/paper-20250131-093000. Runs that start together get different ones."""
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    path, copy = HOME / stem, 1
    with os_errors(f"cannot create {path.absolute()}", "give a folder with --out"):
        HOME.mkdir(exist_ok=True)
        while True:
            with contextlib.suppress(FileExistsError):
                path.mkdir()
                return path
            copy += 1
            path = HOME / f"{stem}-{copy}"


def latest_run(config: Config | None = None) -> Path:
    """The run in runs/ that was last started or ended, among those that could go on as `config`."""
    for meta in sorted(HOME.glob(f"*/{contents.META}"), key=os.path.getmtime, reverse=True):
        with contextlib.suppress(InputError):
            if config is None or not conflicts(load_config(stored_config(meta.parent)), config):
                return meta.parent
    which = "run" if config is None else "run with this configuration"
    raise InputError(f"{HOME}/ holds no {which} to resume; give its folder with --out")


def stored_config(path: Path) -> Path:
    """The configuration file of a run whose format this version knows."""
    read_meta(path)
    return path / contents.CONFIG

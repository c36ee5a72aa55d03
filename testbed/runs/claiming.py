"""Taking a folder for one run: never over another run, never over a user's files, never shared."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from testbed.errors import InputError
from testbed.runs import contents
from testbed.runs.reading import is_run
from testbed.system import lock_folder, os_errors, require_posix


@contextlib.contextmanager
def claimed(path: Path, *, resume: bool) -> Iterator[None]:
    """Hold the folder. If no run came into being in it, leave it as it was found."""
    require_posix()
    _check_free(path, resume)
    is_new = not os.path.lexists(path)
    with os_errors(f"{path} cannot be a run folder", "choose another --out"):
        lock = lock_folder(path, contents.LOCK, "run")
    with lock:
        _check_free(path, resume)  # another run may have got there first
        try:
            yield
        finally:
            if not is_run(path):
                _clear(path, is_new)


def _check_free(path: Path, resume: bool) -> None:
    if is_run(path):
        if not resume:
            raise InputError(
                f"{path} already holds a run, which is never overwritten; "
                "add --resume to go on with it, or choose another --out"
            )
        return
    taken = [name for name in contents.NAMES if os.path.lexists(path / name)]
    if os.path.exists(path / contents.LOCK):  # a run was killed while it was being created
        taken = [
            name for name in taken if name != contents.CONFIG and os.lstat(path / name).st_size
        ]
    if taken:
        raise InputError(
            f"{path} holds no run, but has a {taken[0]} that a run would overwrite; "
            "choose another --out"
        )


def _clear(path: Path, is_new: bool) -> None:
    with contextlib.suppress(OSError):
        for name in (contents.ROUNDS, contents.COSTS, contents.CONFIG, contents.LOCK):
            (path / name).unlink(missing_ok=True)
        if is_new:
            path.rmdir()

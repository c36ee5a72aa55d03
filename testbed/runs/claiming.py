"""Taking a folder for one run: never over another run, never over a user's files, never shared."""

import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path

from testbed.errors import InputError
from testbed.runs import contents
from testbed.runs.reading import is_run
from testbed.system import require_posix

_WAIT_S = 1.0  # a run that was just killed needs a moment to let go


@contextlib.contextmanager
def claimed(path: Path, *, resume: bool) -> Iterator[None]:
    """Hold the folder. If no run came into being in it, leave it as it was found."""
    require_posix()
    _check_free(path, resume)
    is_new = not os.path.lexists(path)
    try:
        descriptor = _lock(path)
    except OSError as error:
        raise InputError(
            f"{path} cannot be a run folder ({error.strerror}); choose another --out"
        ) from error
    try:
        _check_free(path, resume)  # another run may have got there first
        try:
            yield
        finally:
            if not is_run(path):
                _clear(path, is_new)
    finally:
        os.close(descriptor)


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


def _lock(path: Path) -> int:
    """The kernel drops this lock when its holder dies, so it is never stale."""
    import fcntl  # here, so that Windows gets as far as `require_posix`

    deadline = time.monotonic() + _WAIT_S
    while time.monotonic() < deadline:
        path.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path / contents.LOCK, os.O_WRONLY | os.O_CREAT, 0o666)
        with contextlib.ExitStack() as stack, contextlib.suppress(BlockingIOError):
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.fstat(descriptor).st_nlink:  # else its last holder cleared the folder meanwhile
                stack.pop_all()
                return descriptor
        time.sleep(0.05)
    raise InputError(f"{path} is in use by another run; wait for it, or choose another --out")


def _clear(path: Path, is_new: bool) -> None:
    with contextlib.suppress(OSError):
        for name in (contents.ROUNDS, contents.COSTS, contents.CONFIG, contents.LOCK):
            (path / name).unlink(missing_ok=True)
        if is_new:
            path.rmdir()

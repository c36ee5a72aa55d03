"""What airgrad needs of the operating system. Importing this works on any."""

import sys

from testbed.errors import InputError


def require_posix() -> None:
    """InputError unless there are the file locks, process groups and signals that a run uses."""
    if sys.platform == "win32" or not _has_file_locks():
        raise InputError(
            "running an experiment needs a POSIX system, such as Linux or macOS, for its file "
            "locks and signals; on Windows, install WSL 2 (`wsl --install`) and run airgrad in it"
        )


def _has_file_locks() -> bool:
    try:
        import fcntl  # noqa: F401
    except ImportError:
        return False
    return True

"""Failures in a user's model, loss or metric, and telling them from a lack of memory."""

import contextlib
import errno
import traceback
from collections.abc import Iterator
from pathlib import Path

_OUT_OF_MEMORY = (  # torch, C++, threads and the dynamic loader have no class of error for it
    "can't allocate memory",
    "cannot allocate memory",
    "not enough memory",
    "bad_alloc",
    "could not create a primitive",
    "can't start new thread",
    "failed to map segment",
    "cannot map zero-fill pages",
)


class TaskError(ValueError):
    """The model, the loss or the metric does not work on this data."""


def lack_of_memory(error: BaseException | None) -> BaseException | None:
    """The failed allocation that `error` is, or that caused it."""
    while error is not None:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            return error
        if error.__cause__ is None and any(each in str(error).lower() for each in _OUT_OF_MEMORY):
            return error
        error = error.__cause__
    return None


@contextlib.contextmanager
def blaming(culprit: str, remedy: str = "") -> Iterator[None]:
    """Turn what users' code raises into a TaskError with the line, in place of a traceback."""
    try:
        yield
    except Exception as error:
        if isinstance(error, TaskError) or lack_of_memory(error):
            raise
        said = " ".join(str(error).split())[:500]
        raise TaskError(
            f"{culprit}: {type(error).__name__}: {said}{_place(error)}{remedy and '; '}{remedy}"
        ) from error


def _place(error: Exception) -> str:
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        ours = path.parent == Path(__file__).parent or path.name == "contextlib.py"
        if not (ours or {"site-packages", "dist-packages"} & set(path.parts)):
            return f" ({path}, line {frame.lineno})"
    return ""

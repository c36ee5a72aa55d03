"""The one family of errors that the command line reports without a traceback, and warnings."""

import contextlib
import warnings
from collections.abc import Callable, Iterator

WARNING = "Warning: "  # begins one in a log or on a terminal
_collectors: list[list[str]] = []


class AirgradError(Exception):
    """An error whose message gives the value, the rule and the remedy."""

    exit_status = 1


class InputError(AirgradError, ValueError):
    """A configuration, a file or an argument is wrong."""

    exit_status = 2


class RunError(AirgradError, RuntimeError):
    """Something failed while the experiment was running."""


def warn(text: str) -> None:
    """Tell the user of something that may spoil a result: as a Python warning, unless collected."""
    _collectors[-1].append(text) if _collectors else warnings.warn(text, stacklevel=2)


@contextlib.contextmanager
def collected_warnings() -> Iterator[Callable[[], list[str]]]:
    """Keep what `warn` is given meanwhile. The function hands over what is new."""
    waiting: list[str] = []
    _collectors.append(waiting)
    try:
        yield lambda: [waiting.pop(0) for _ in range(len(waiting))]
    finally:
        _collectors[:] = [other for other in _collectors if other is not waiting]

"""The `airgrad` command: its signals, its errors and its exit status."""

import argparse
import contextlib
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence

from testbed.commands.arguments import parse, parser
from testbed.errors import AirgradError
from testbed.setup.failures import explained
from testbed.system import raising_once, require_posix

INTERRUPTED = 130
_NEED_POSIX = ("run", "sweep", "compare", "reproduce", "server", "emulate")


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 2 bad configuration or input, 1 failure in the run, 130 interrupted."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a path or a unit must not crash an ASCII console
            stream.reconfigure(errors="backslashreplace")
    if argv is None:  # before NumPy is loaded: threadpoolctl cannot limit Apple's BLAS afterwards
        os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
    try:
        with raising_once(), explained():
            status = _run(parse(parser(), argv))
            sys.stdout.flush()
            return status
    except AirgradError as error:
        _say(f"airgrad: {error}", error)
        return error.exit_status
    except KeyboardInterrupt as interrupt:
        _say("airgrad: interrupted", interrupt)
        return INTERRUPTED
    except BrokenPipeError:
        # The reader left, as `head` does. Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE


def _say(message: str, error: BaseException) -> None:
    with contextlib.suppress(OSError):  # the terminal may be gone, or the disk full
        print(message, *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)


def _run(args: argparse.Namespace) -> int:
    """A command's `main` returns an exit status, or None for 0."""
    if args.command in _NEED_POSIX:
        require_posix()
    if "set" in args and "data" in args:
        from testbed.config.document import Document, Place

        data = [] if args.data is None else [Document({"data": args.data}, {(): Place("--data")})]
        args.overrides = [*args.set, *data]  # as `load_config` takes them
    return importlib.import_module(f"testbed.commands.{args.command}").main(args) or 0


if __name__ == "__main__":
    sys.exit(main())

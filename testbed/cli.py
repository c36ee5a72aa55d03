"""The `airgrad` command: its arguments, its signals and its exit status."""

import argparse
import contextlib
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence

from testbed.errors import AirgradError
from testbed.setup.failures import explained
from testbed.system import raising_once, require_posix

COMMANDS = (
    *("run", "replay", "report", "inspect", "sweep", "compare", "reproduce"),
    *("doctor", "emulate", "server", "device", "keygen"),
)
INTERRUPTED = 130
_NEED_POSIX = ("run", "sweep", "compare", "reproduce", "server", "emulate")


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 2 bad configuration or input, 1 failure in the run, 130 interrupted."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a path or a unit must not crash an ASCII console
            stream.reconfigure(errors="backslashreplace")
    try:
        with raising_once(), explained():
            args = _parser().parse_args(argv)
            if args.needs_posix:
                require_posix()
            status = int(args.main(args))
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


class _Version(argparse.Action):
    """Like argparse's own, but it looks the version up only when asked."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"airgrad {version('airgrad')}")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="airgrad",
        description="A testbed for federated learning over the air. Start with `airgrad run`.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(f"testbed.commands.{name}")
        command = commands.add_parser(name, help=module.HELP, description=module.HELP)
        module.add_arguments(command)
        command.set_defaults(main=module.main, needs_posix=name in _NEED_POSIX)
    return parser


if __name__ == "__main__":
    sys.exit(main())

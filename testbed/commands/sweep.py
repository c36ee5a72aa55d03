"""`airgrad sweep`: a run for each point of a grid."""

import argparse
import os
from pathlib import Path

from testbed.commands.options import add_data_argument, add_set_argument, overrides_of

HELP = "Run a grid of configurations and seeds, and write one CSV."
MAX_WORKERS = 1024


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the sweep file")
    add_set_argument(parser, "rounds=5, in every cell")
    add_data_argument(parser)
    parser.add_argument(
        "--out", metavar="DIR", help="the sweep's folder (default: sweeps/ and the file's name)"
    )
    add_pool_arguments(parser)


def add_pool_arguments(parser: argparse.ArgumentParser) -> None:
    """The options that say where cells run."""
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=_count, metavar="N", help="cells to run at once (default: one a core)"
    )
    where.add_argument(
        "--scheduler", type=_address, metavar="ADDRESS", help="run the cells on this Dask cluster"
    )


def main(args: argparse.Namespace) -> int:
    from testbed.config.document import read_yaml
    from testbed.study.sweep_file import expand

    sweep = expand(read_yaml(os.path.expanduser(args.file)), overrides_of(args))

    from testbed.study.sweep import run_sweep

    out = Path(os.path.expanduser(args.out)) if args.out else Path("sweeps", Path(args.file).stem)
    run_sweep(sweep, out, workers=args.workers, scheduler=args.scheduler)
    return 0


def _count(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= MAX_WORKERS):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to {MAX_WORKERS}")
    return int(text)


def _address(text: str) -> str:
    if not text.strip():  # an unset shell variable must not start the sweep on this machine
        raise argparse.ArgumentTypeError("is empty; give one such as tcp://HOST:8786")
    return text.strip()

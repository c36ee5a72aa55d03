"""`airgrad reproduce`: the paper's five experiments."""

import argparse
import os
from pathlib import Path

from testbed.commands.sweep import add_pool_arguments

HELP = "Reproduce the paper: its plots, the numbers behind them, and each claim beside ours."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data", metavar="DIR", help="the folder that holds MNIST (default: download it)"
    )
    parser.add_argument(
        "--out", metavar="DIR", help="where all goes (default: sweeps/paper or sweeps/paper-quick)"
    )
    parser.add_argument(
        "--quick", action="store_true", help="fewer points, rounds and seeds: a few minutes at most"
    )
    add_pool_arguments(parser)


def main(args: argparse.Namespace) -> int:
    from testbed.study.paper.experiments import FULL, QUICK
    from testbed.study.paper.reproduce import reproduce

    out = args.out or ("sweeps/paper-quick" if args.quick else "sweeps/paper")
    reproduce(
        QUICK if args.quick else FULL,
        {} if args.data is None else {"data": args.data},
        Path(os.path.expanduser(out)),
        workers=args.workers,
        scheduler=args.scheduler,
    )
    return 0

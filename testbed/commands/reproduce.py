"""`airgrad reproduce`: the paper's five experiments."""

import argparse
from pathlib import Path

from testbed.study.paper.experiments import FULL, QUICK
from testbed.study.paper.reproduce import reproduce
from testbed.study.running import Execution


def main(args: argparse.Namespace) -> None:
    out = args.out or Path("sweeps/paper-quick" if args.quick else "sweeps/paper")
    settings = {} if args.data is None else {"data": args.data}
    reproduce(QUICK if args.quick else FULL, settings, out, Execution(args.workers, args.scheduler))

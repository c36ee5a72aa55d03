"""`airgrad compare`: every scheme on one job."""

import argparse
import os
from pathlib import Path

from testbed.commands.options import add_data_argument, add_set_argument, overrides_of
from testbed.commands.sweep import add_pool_arguments
from testbed.errors import RunError

HELP = "Run every scheme that a set-up allows on the same job, and write a CSV and a page."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config",
        nargs="?",
        metavar="CONFIG",
        help="a YAML file or a preset's name (default: 20 devices and 4 antennas on link: model)",
    )
    add_set_argument(parser, "antennas=1, for every scheme")
    add_data_argument(parser)
    parser.add_argument(
        "--out", metavar="DIR", help="where all goes (default: sweeps/compare or compare-quick)"
    )
    parser.add_argument(
        "--quick", action="store_true", help="fewer rounds, seeds and SNRs: about two minutes"
    )
    parser.add_argument(
        "--schemes",
        nargs="+",
        metavar="NAME",
        help="only these: a scheme, module:name, error-free, or separate+RECEIVER",
    )
    parser.add_argument("--snr-db", nargs="+", type=float, metavar="DB", help="the SNRs to run")
    parser.add_argument("--seeds", type=int, metavar="N", help="how many seeds")
    add_pool_arguments(parser)


def main(args: argparse.Namespace) -> int:
    from testbed.progress import say
    from testbed.study import compare, sweep
    from testbed.study.page import comparison_table
    from testbed.study.store import RESULTS

    out = Path(os.path.expanduser(args.out or f"sweeps/compare{'-quick' * args.quick}"))
    extent = {key: getattr(args, key) for key in ("schemes", "snr_db", "seeds", "quick")}
    planned = compare.plan(args.config, overrides_of(args), out, **extent)
    for remark in planned.remarks:
        say(remark)
    pool = {"workers": args.workers, "scheduler": args.scheduler}
    stored = sweep.complete(
        planned.cells, out, **pool, notes=planned.notes, outputs=compare.OUTPUTS
    )
    print(sweep.summary(stored, comparison_table(stored, ["airtime_s", "energy"])))
    print(f"The page: {out / compare.PAGE}\nEvery round of every cell: {out / RESULTS}")
    if failure := sweep.failure_of(stored):
        raise RunError(failure)
    return 0

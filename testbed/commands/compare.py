"""`airgrad compare`: every scheme on one job."""

import argparse
from pathlib import Path

from testbed.errors import RunError
from testbed.progress import say
from testbed.study import compare, summaries
from testbed.study.page import comparison_table
from testbed.study.running import Execution, complete
from testbed.study.store import RESULTS


def main(args: argparse.Namespace) -> None:
    out = args.out or Path(f"sweeps/compare{'-quick' * args.quick}")
    extent = {key: getattr(args, key) for key in ("schemes", "snr_db", "seeds", "quick")}
    planned = compare.plan(args.config, args.overrides, out, **extent)
    for remark in planned.remarks:
        say(remark)
    execution = Execution(args.workers, args.scheduler)
    stored = complete(planned.cells, out, execution, planned.notes, compare.OUTPUTS)
    print(summaries.summary(stored, comparison_table(stored, ["airtime_s", "energy"])))
    print(f"The page: {out / compare.PAGE}\nEvery round of every cell: {out / RESULTS}")
    if failure := summaries.failure_of(stored):
        raise RunError(failure)

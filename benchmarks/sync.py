"""What free-running clocks cost: the `impaired` preset against the same link with ideal clocks.

    python -m benchmarks.sync [--seeds 5] [--rounds 30] [--data DIR] [--set KEY=VALUE ...]

The exit status is 1 if a seed misses a target.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from testbed.config import load_config
from testbed.errors import InputError
from testbed.report.metrics import mean_power_db
from testbed.training import run

MAX_NMSE_DB = -15.0
MAX_LOSS_DB = 3.0
_UNCORRECTED_ROUNDS = 3  # it fails in every round, so a few are enough


@dataclass(frozen=True)
class Result:
    """One run of the preset."""

    nmse_db: float  # of the mean over the rounds, so that one bad round shows
    worst_db: float
    left_out: int  # gradients, over all rounds
    airtime_s: float  # of a round; the median, which leaves out the first round's ranging


def measure(overrides: Sequence[str]) -> Result:
    """Train with these `--set` overrides. A round in which nobody was heard counts as 0 dB."""
    lines = run(load_config("impaired", overrides), None)
    nmse_db = [line["nmse_db"] or 0.0 for line in lines]
    return Result(
        nmse_db=mean_power_db(nmse_db),
        worst_db=max(nmse_db),
        left_out=sum(len(line["left_out"]) for line in lines),
        airtime_s=float(np.median([line["airtime_s"] for line in lines])),
    )


def compare(seed: int, overrides: Sequence[str]) -> bool:
    """Print one seed's row of the table, and return whether it meets the targets."""
    keys = [*overrides, f"seed={seed}"]
    free = measure(keys)
    ideal = measure([*keys, "impairments.ideal_clocks=true"])
    off = measure([*keys, "sync.correct=false", f"rounds={_UNCORRECTED_ROUNDS}"])
    loss_db = free.nmse_db - ideal.nmse_db
    print(
        f"| {seed} | {free.nmse_db:.1f} | {free.worst_db:.1f} | {ideal.nmse_db:.1f} "
        f"| {loss_db:+.2f} | {off.nmse_db:+.1f} | {free.left_out} | {1e3 * free.airtime_s:.1f} |",
        flush=True,
    )
    return free.nmse_db <= MAX_NMSE_DB and loss_db <= MAX_LOSS_DB and not free.left_out


def main(argv: Sequence[str] | None = None) -> int:
    """Print the table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sync", description=main.__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="how many, from 0 on")
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--data", type=Path, metavar="DIR", help="full MNIST")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args(argv)
    if args.seeds < 1:
        parser.error(f"--seeds is {args.seeds}; give 1 or more")
    overrides = [f"rounds={args.rounds}", *([f"data={args.data}"] if args.data else []), *args.set]
    print(
        "| seed | NMSE, dB | worst round, dB | ideal clocks, dB | loss, dB | uncorrected, dB "
        "| gradients left out | airtime of a round, ms |"
    )
    print("| --- " * 8 + "|")
    try:
        met = all([compare(seed, overrides) for seed in range(args.seeds)])
    except InputError as error:
        parser.error(str(error))
    print(
        f"\n{'Met' if met else 'Missed'}: {MAX_NMSE_DB:g} dB or better, within {MAX_LOSS_DB:g} dB "
        "of ideal clocks, and no gradient left out. Radios and channel were simulated."
    )
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())

"""Training on `pluto-harsh`: the NMSE, and whether a gradient or a sample was lost.

    python -m benchmarks.harsh [--seeds 5] [--rounds 10] [--set KEY=VALUE ...]

Each receiver's first seed starts with an empty Numba cache, so it compiles while the radios stream.
The exit status is 1 if a run misses a target. These radios do not wait, so use an idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from benchmarks.tables import heading, row, verdict
from testbed.report.metrics import mean_power_db

MAX_NMSE_DB = -20.0
RECEIVERS = ("cs", "lowrank")


def train(receiver: str, seed: int, overrides: Sequence[str], folder: Path) -> bool:
    """Print one row of the table, and return whether it meets the targets."""
    out = folder / f"{receiver}-{seed}"
    command = [sys.executable, "-m", "testbed.cli", "run", "pluto-harsh", "--out", str(out)]
    for key in (*overrides, f"receiver={receiver}", f"seed={seed}"):
        command += ["--set", key]
    cache = {"NUMBA_CACHE_DIR": str(folder / f"numba-{receiver}")}
    done = subprocess.run(command, env=os.environ | cache, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    lines = [json.loads(line) for line in (out / "rounds.jsonl").read_text().splitlines()]
    errors = [line["nmse_db"] or 0.0 for line in lines]
    nmse_db, worst_db = mean_power_db(errors), max(errors)
    left_out = sum(len(line["left_out"]) for line in lines)
    faults = [fault for line in lines for fault in line["faults"]]
    overflows = sum(fault["count"] for fault in faults if "RX overflow" in fault["cause"])
    resent = sum(line["frames_repeated"] for line in lines)
    row(f"`{receiver}`", seed, f"{nmse_db:.1f}", f"{worst_db:.1f}", left_out, overflows, resent)
    return nmse_db <= MAX_NMSE_DB and not left_out and not overflows


def main(argv: Sequence[str] | None = None) -> int:
    """Print the table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.harsh", description=main.__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="how many, from 0 on")
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args(argv)
    if args.seeds < 1:
        parser.error(f"--seeds is {args.seeds}; give 1 or more")
    heading(
        *("receiver", "seed", "NMSE, dB", "worst round, dB"),
        *("gradients left out", "overflows", "frames repeated"),
    )
    overrides = [f"rounds={args.rounds}", *args.set]
    with tempfile.TemporaryDirectory() as folder:
        runs = [(receiver, seed) for receiver in RECEIVERS for seed in range(args.seeds)]
        met = all([train(*run, overrides, Path(folder)) for run in runs])
    target = f"{MAX_NMSE_DB:g} dB or better, no gradient left out, and no overflow"
    return 0 if verdict(met, f"{target}. The radios were emulated") else 1


if __name__ == "__main__":
    sys.exit(main())

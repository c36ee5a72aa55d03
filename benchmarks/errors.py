"""The time of an error study: 5 schemes, 7 SNRs and 200 draws, with K = 20 and 2,048 entries.

    python -m benchmarks.errors [--workers 2]

It times `airgrad compare` from its start to its page. The exit status is 1 if that takes a minute
or more with a known channel, which most papers assume. Run it on an otherwise idle machine.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence

from benchmarks.tables import heading, row, verdict

STUDY = (
    "compare --set source=gaussian --set devices=20 --set entries=2048 --set rounds=40 --seeds 5 "
    "--schemes aircomp truncated blind energy digital --snr-db -10 -5 0 5 10 15 20"
)
TARGET_S = 60


def seconds_of(*arguments: str) -> float:
    """Of one command, in a folder of its own."""
    with tempfile.TemporaryDirectory() as out:
        script = "from testbed.cli import main; raise SystemExit(main())"
        command = [sys.executable, "-c", script, *STUDY.split(), "--out", out, *arguments]
        began = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - began


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.errors", description=__doc__)
    parser.add_argument("--workers", default="2")
    workers = "--workers", parser.parse_args(argv).workers
    seconds_of(*workers, "--set", "rounds=1", "--seeds", "1", "--snr-db", "0")  # compiles kernels
    heading("csi", "seconds")
    taken = {}
    for csi in ("perfect", "pilots"):
        taken[csi] = seconds_of(*workers, "--set", f"csi={csi}")
        row(csi, f"{taken[csi]:.0f}")
    return int(not verdict(taken["perfect"] < TARGET_S, f"under {TARGET_S} s"))


if __name__ == "__main__":
    sys.exit(main())

"""How much of a round on emulated Plutos is airtime, and how much of the rest is the emulator.

    python -m benchmarks.airtime [--rounds 20] [--set KEY=VALUE ...]

The exit status is 1 if a case misses its target. Run it on an otherwise idle machine.
"""

import argparse
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import psutil

from benchmarks.tables import heading, row
from testbed import Uplink
from testbed.config import load_config
from testbed.emulator import start_bench

_WARM_UP = 3  # rounds: ranging, compiling, and the first measurements of the latency


@dataclass(frozen=True)
class Case:
    """Keys over `pluto-emulated`, the entries of a gradient, and the least share of airtime."""

    name: str
    keys: dict[str, object]
    entries: int
    target: float | None = None


CASES = [
    Case("4 devices, 1 frame", {}, 15_910),
    Case("4 devices, 9 frames", {}, 9 * 32 * 800, 0.15),
    Case("10 devices in turn, 1 frame", {"devices": 10, "access": "sequential"}, 15_910, 0.12),
]


def measure(case: Case, rounds: int, overrides: Sequence[str]) -> bool:
    """Print one row of the table, and return whether it meets its target."""
    keys = [f"{key}={value}" for key, value in case.keys.items()]
    config = load_config("pluto-emulated", [*keys, *overrides])
    rng, shape = np.random.default_rng(0), (config.devices, case.entries)
    gradients = (rng.standard_normal(shape) * (rng.random(shape) < 0.1)).astype(np.float32)
    with start_bench(config) as bench, Uplink(bench.config.model_dump(mode="json")) as uplink:
        emulator = psutil.Process(bench.pid)

        def clocks() -> np.ndarray:
            """The wall's, the bench's, and the emulator's processor time."""
            bench_s = bench.state(bench.transmitters[0])["time_s"]
            return np.array([time.perf_counter(), bench_s, sum(emulator.cpu_times()[:2])])

        for _ in range(_WARM_UP):
            uplink.mean(gradients)
        before = clocks()
        figures = [uplink.mean(gradients).figures for _ in range(rounds)]
        round_s, bench_s, emulator_s = (clocks() - before) / rounds
    # The least, so that bursts which had to be sent again count against the link and not for it.
    airtime_s = min(each.airtime_s for each in figures)
    share, lost = airtime_s / round_s, sum(len(each.left_out) for each in figures)
    target = f"{case.target:.0%}" if case.target else ""
    timings = f"{round_s:.2f}", f"{airtime_s:.3f}", f"{share:.1%}"
    row(case.name, *timings, target, f"{round_s - bench_s:.2f}", f"{emulator_s:.2f}", lost)
    return share >= (case.target or 0) and not lost


def main(argv: Sequence[str] | None = None) -> int:
    """Print the table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.airtime", description=main.__doc__)
    parser.add_argument("--rounds", type=int, default=20)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args(argv)
    if args.rounds < 1:
        parser.error(f"--rounds is {args.rounds}; give 1 or more")
    heading(
        *("case", "a round, s", "airtime, s", "share", "target"),
        *("the bench's clock stood still, s", "the emulator's processor time, s"),
        "gradients left out",
    )
    met = all([measure(case, args.rounds, args.set) for case in CASES])
    print(f"\n{'Met' if met else 'Missed'}. The radios were emulated.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())

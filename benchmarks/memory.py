"""Peak memory of `airgrad run`, all its processes together, against the targets.

    python benchmarks/memory.py --data DIR [paper] [resnet18]

DIR holds full MNIST. Every 0.1 s the processes' resident sets are read and added up, so libraries
that they share count once for each. The exit status is 1 if a target is missed.
"""

import argparse
import contextlib
import json
import sys
import tempfile
import time
from pathlib import Path

import psutil

# name: (limit in GB, preset, settings)
CASES = {
    "paper": (3.0, "paper", "link=zmq csi=pilots devices=200 antennas=23 rounds=30"),
    "resnet18": (
        4.0,
        "loopback",
        "model=resnet18 devices=8 antennas=8 rounds=1 batch=8 learning.test_samples=1000",
    ),
}


def peak_gb(command: list[str], log: Path) -> float:
    """Run the command. The largest sum of the resident sets of it and its descendants."""
    peak = 0
    with log.open("w") as printed, psutil.Popen(command, stdout=printed, stderr=printed) as run:
        while run.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                family = [run, *run.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in family))
            time.sleep(0.1)
    if run.returncode:
        sys.exit(f"`{' '.join(command)}` ended with status {run.returncode}:\n{log.read_text()}")
    return peak / 1e9


def measure(name: str, data: Path) -> bool:
    """Print one case's row. Whether it meets its target."""
    limit_gb, preset, settings = CASES[name]
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "run")
        command = [str(Path(sys.executable).with_name("airgrad")), "run", preset]
        command += ["--data", str(data), "--out", str(out)]
        command += [f"--set={setting}" for setting in settings.split()]
        used_gb = peak_gb(command, Path(folder, "printed.txt"))
        last = json.loads((out / "rounds.jsonl").read_text().splitlines()[-1])
    print(
        f"{name}: {used_gb:.2f} GB, target under {limit_gb:g} GB: "
        f"{'met' if used_gb < limit_gb else 'MISSED'}. Last round: {last['seconds']:.1f} s, "
        f"NMSE {last['nmse_db']:.1f} dB, accuracy {last['accuracy']:.1%}",
        flush=True,
    )
    return used_gb < limit_gb


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--data", type=Path, required=True, metavar="DIR", help="full MNIST")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)}; choose from {', '.join(CASES)}")
    met = [measure(name, args.data) for name in args.cases or CASES]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())

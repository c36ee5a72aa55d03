"""A round of FedAvg against a plain PyTorch loop: `python -m benchmarks.learning`.

Both train the same CNN on random colour images of 32 pixels in batches of 32, and test on 2,000
after every round. They take turns, and each figure is the median round of all turns. Exits with 1
if a target is missed.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import airgrad
from benchmarks.tables import heading, row, verdict

BATCH, HELD, TESTED, RATE = 32, 200, 2000, 0.05
ROUNDS, TURNS = 4, 2  # the first round of each turn is not counted
START_UP_TARGET = 3


@dataclass(frozen=True)
class Job:
    widths: tuple[int, int, int]
    devices: int
    steps: int
    dropout: float = 0.0

    def model(self):
        first, second, dense = self.widths
        return nn.Sequential(
            *(nn.Conv2d(3, first, 5), nn.ReLU(), nn.MaxPool2d(2)),
            *(nn.Conv2d(first, second, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
            *(nn.Linear(25 * second, dense), nn.ReLU()),
            *[nn.Dropout(self.dropout)] * bool(self.dropout),
            nn.Linear(dense, 10),
        )

    def data(self):
        rng = np.random.default_rng(0)
        return [
            (rng.integers(0, 256, (n, 3, 32, 32), np.uint8), rng.integers(0, 10, n))
            for n in (HELD * self.devices, TESTED)
        ]


LARGER, SMALLER = Job((32, 64, 512), 20, 5), Job((10, 20, 50), 50, 1)
ERROR_FREE, LMMSE = {"scheme": "error-free"}, {"receiver": "lmmse", "antennas": 16}
AIRCOMP = {m: {"scheme": "aircomp", "antennas": m} for m in (1, 4, 16)}
# Each job's uplinks, with the most of the plain loop's time that a round may take.
CASES = {
    "878,538 weights, 20 devices, 5 steps": (
        LARGER,
        [(ERROR_FREE, None), *((keys, 0.9) for keys in AIRCOMP.values()), (LMMSE, 1.25)],
    ),
    "31,340 weights, 50 devices, 1 step": (
        SMALLER,
        [(ERROR_FREE, None), *((keys, 0.7) for keys in AIRCOMP.values())],
    ),
    "the larger, with dropout": (Job(LARGER.widths, 20, 5, 0.5), [(AIRCOMP[1], None)]),
}


def plain_rounds(job):
    """The loop that a researcher writes: device after device, on torch's default threads."""
    (inputs, labels), (test_inputs, test_labels) = (
        (torch.from_numpy(x).float() / 255, torch.from_numpy(y)) for x, y in job.data()
    )
    model, seconds = job.model(), []
    for _ in range(ROUNDS):
        began = time.perf_counter()
        start = {name: value.clone() for name, value in model.state_dict().items()}
        mean = {name: torch.zeros_like(value) for name, value in start.items()}
        model.train()
        for device in range(job.devices):
            model.load_state_dict(start)
            optimiser = torch.optim.SGD(model.parameters(), RATE)
            for _ in range(job.steps):
                rows = device * HELD + torch.randperm(HELD)[:BATCH]
                optimiser.zero_grad()
                cross_entropy(model(inputs[rows]), labels[rows]).backward()
                optimiser.step()
            for name, value in model.state_dict().items():
                mean[name] += value / job.devices
        model.load_state_dict({name: v + 1e-5 * torch.randn_like(v) for name, v in mean.items()})
        model.eval()
        with torch.no_grad():
            for x, y in zip(test_inputs.split(250), test_labels.split(250), strict=True):
                (model(x).argmax(1) == y).sum().item()
        seconds.append(time.perf_counter() - began)
    return seconds[1:]


def our_rounds(job, keys):
    """From one call of `on_round` to the next, so with the checkpoint and all else."""
    learning = {"algorithm": "fedavg", "local_steps": job.steps, "local_rate": RATE}
    learning |= {"partition": "iid", "samples": HELD}
    ends = []
    airgrad.run(
        **{"link": "model", "devices": job.devices, "batch": BATCH, "rounds": ROUNDS} | keys,
        model=job.model,
        dataset=job.data,
        learning=learning,
        on_round=lambda line: ends.append(time.perf_counter()),
    )
    return np.diff(ends).tolist()


def side_by_side(*timers):
    """The median of all the times that each gives, over a few turns."""
    times = [[] for _ in timers]
    for _ in range(TURNS):
        for own, timer in zip(times, timers, strict=True):
            own += timer()
    return list(map(statistics.median, times))


def rounds():
    met = []
    heading("job", "uplink", "plain loop", "airgrad", "ratio", "target")
    for name, (job, uplinks) in CASES.items():
        ours = (partial(our_rounds, job, keys) for keys, _ in uplinks)
        plain_s, *found = side_by_side(partial(plain_rounds, job), *ours)
        for (keys, target), ours_s in zip(uplinks, found, strict=True):
            met += [ours_s / plain_s <= target] if target else []
            uplink = ", ".join(f"{key} {value}" for key, value in keys.items())
            times = f"{plain_s:.2f} s", f"{ours_s:.2f} s", f"{ours_s / plain_s:.2f}"
            row(
                name, uplink, *times, f"{target} {'met' if met[-1] else 'missed'}" if target else ""
            )
    return verdict(all(met), "every round within its share of the plain loop's time")


def devices():
    few, many = (Job(SMALLER.widths, count, 1) for count in (50, 500))
    few_s, many_s = side_by_side(*(partial(our_rounds, job, AIRCOMP[4]) for job in (few, many)))
    print(f"\n50 devices take {few_s:.2f} s a round and 500 take {many_s:.2f} s.")
    return verdict(many_s <= 10 * few_s, f"{many_s / few_s:.1f} times as long, and at most 10")


def start_up():
    def timed(*arguments):
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments], cwd=folder, capture_output=True, check=True
            )
            return [time.perf_counter() - began]

    torch_s, run_s = side_by_side(
        partial(timed, "-c", "import torch"), partial(timed, "-m", "testbed.cli", "run")
    )
    print(f"\nImporting torch takes {torch_s:.2f} s and the default run {run_s:.2f} s.")
    ratio = run_s / torch_s
    return verdict(ratio <= START_UP_TARGET, f"{ratio:.2f} times as long, and at most 3")


if __name__ == "__main__":
    parts = {"rounds": rounds, "devices": devices, "start-up": start_up}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=list(parts))
    chosen = parser.parse_args().only
    sys.exit(not all([part() for name, part in parts.items() if chosen in (None, name)]))

"""Hold `lowrank` to its targets: its time, its gain with mini-batches, and never diverging."""

import argparse
import itertools
import math
import sys
import time
import warnings
from collections.abc import Container, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import receivers
from benchmarks import frames, peers
from dsp.payload import Scrambling
from fl.devices import Gradients
from testbed import Uplink
from testbed.config import load_config
from testbed.errors import InputError
from testbed.setup.task import Task, load_task

MAX_TIME_RATIO, MIN_GAIN_DB, MAX_LOSS_DB = 10.0, 8.0, 0.5
ROUNDS, SEEDS, MINI_BATCH = 30, 5, [1, 30]
GRID: dict[str, tuple[Any, ...]] = {
    "devices": (2, 4, 10, 20),
    "antennas": (1, 2, 4),
    "channel": tuple({"noise_power": power} for power in (0.01, 1, 100)),
    "csi": ("perfect", "pilots"),
}


def time_ratio(data: Path) -> bool:
    """A round at K = 200, M = 8 against NumPy's LMMSE at K = 200, M = 25, both on one thread."""
    task = _task(data, devices=200)
    frame, wide = frames.first_round(data, 200, 8), frames.first_round(data, 200, 25)
    scrambling = Scrambling.draw(0, range(200), task.size, permute=True, flip=False)
    side = receivers.SideInfo(scrambling, np.ones(200), np.ones(200, int), task.layers)
    ours = partial(receivers.lowrank, frame.y, frame.h, frame.noise_var, side)
    jobs: list[peers.Job] = [ours, *peers.lmmse_settings("NumPy", wide, 1)]
    taken, *settings = np.min([[_cpu_seconds(job) for job in jobs] for _ in range(7)], axis=0)
    ratio = taken / min(settings)
    print(
        f"`lowrank` at K = 200, M = 8: {taken:.3f} s. Batched NumPy LMMSE at K = 200, M = 25, with "
        f"its best settings: {min(settings):.3f} s. Ratio: {ratio:.1f}."
    )
    return _verdict(ratio <= MAX_TIME_RATIO, f"a ratio of at most {MAX_TIME_RATIO:g}")


def mini_batch_gain(data: Path) -> bool:
    """K = 200, M = 25. Each seed decodes every fifth round, so together they cover all 30."""
    _heading("seed", "`cs`, dB", "`lowrank`, dB", "gain, dB")
    gains = []
    for seed in range(SEEDS):
        task = _task(data, devices=200, batch=MINI_BATCH, seed=seed)
        sent = list(_training(task, range(1 + seed, ROUNDS + 1, SEEDS)))
        cs, ours = (
            np.mean(_nmse_db(task, sent, receiver=name, devices=200, antennas=25, seed=seed))
            for name in ("cs", "lowrank")
        )
        gains.append(cs - ours)
        _row(seed, f"{cs:.1f}", f"{ours:.1f}", f"{cs - ours:.1f}")
    mean = float(np.mean(gains))
    return _verdict(mean >= MIN_GAIN_DB, f"a mean gain of {MIN_GAIN_DB:g} dB; it is {mean:.1f}")


def never_diverges(data: Path) -> bool:
    """NMSE less that of the better of `cs` and `lmmse`, in the first round and in the last."""
    _heading("model", "batch", "frames", "median, dB", "worst, dB", "the worst is at")
    cells = [dict(zip(GRID, values, strict=True)) for values in itertools.product(*GRID.values())]
    worst = -math.inf
    for model, batch in itertools.product(("mlp", "cnn"), (1, MINI_BATCH)):
        task = _task(data, devices=max(GRID["devices"]), model=model, batch=batch)
        sent = list(_training(task, (1, ROUNDS)))
        losses = np.array([_loss_db(task, sent, seed=n, **cell) for n, cell in enumerate(cells)])
        where = "K = {devices}, M = {antennas}, noise {channel[noise_power]:g}, {csi}"
        where = where.format(**cells[losses.max(axis=1).argmax()])
        _row(model, batch, losses.size, f"{np.median(losses):+.1f}", f"{losses.max():+.2f}", where)
        worst = max(worst, losses.max())
    return _verdict(worst <= MAX_LOSS_DB, f"never more than {MAX_LOSS_DB:g} dB behind")


def _cpu_seconds(job: peers.Job) -> float:
    """Not the wall clock, which on a busy machine favours the job that fits in a time slice."""
    began = time.process_time()
    job()
    return time.process_time() - began


def _task(data: Path, **keys: Any) -> Task:
    return load_task(load_config("paper", {"data": data} | keys))


def _training(task: Task, rounds: Container[int]) -> Iterator[Gradients]:
    """The gradients of these rounds of error-free training, so all receivers get the same."""
    server, devices = task.server(), task.devices(task.size)
    for round in range(1, ROUNDS + 1):
        gradients = devices.compute(round, range(task.config.devices), server.parameters())
        if round in rounds:
            yield gradients
        server.step(np.average(gradients.values, axis=0, weights=gradients.batch_sizes))


def _loss_db(task: Task, sent: list[Gradients], **keys: Any) -> np.ndarray:
    ours, *others = (_nmse_db(task, sent, receiver=r, **keys) for r in ("lowrank", "cs", "lmmse"))
    return ours - np.min(others, axis=0)


def _nmse_db(task: Task, sent: list[Gradients], *, devices: int, **keys: Any) -> np.ndarray:
    """Send each round's gradients, of so many evenly spaced devices, over the paper's link."""
    shapes = [tuple(weight.shape) for weight in task.network.weights]
    ends = np.cumsum([math.prod(shape) for shape in shapes])[:-1]
    rows = np.arange(devices) * task.config.devices // devices
    errors = []
    with (
        warnings.catch_warnings(action="ignore", category=UserWarning),  # few antennas, for `cs`
        Uplink("paper", devices=devices, **keys) as uplink,
    ):
        for gradients in sent:
            split = [
                list(map(np.reshape, np.split(g, ends), shapes)) for g in gradients.values[rows]
            ]
            result = uplink.mean(split, batch_sizes=gradients.batch_sizes[rows].tolist())
            errors.append(result.figures.nmse_db)
    return np.array(errors)


def _heading(*names: str) -> None:
    _row(*names)
    _row(*["---"] * len(names))


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _verdict(met: bool, target: str) -> bool:
    print(f"\n{'Met' if met else 'Missed'}: {target}.\n", flush=True)
    return met


PARTS = {"time": time_ratio, "batches": mini_batch_gain, "grid": never_diverges}


def main(argv: Sequence[str] | None = None) -> int:
    """Print the tables. The status is 1 if a target is missed."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.lowrank", description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", required=True, help="full MNIST")
    parser.add_argument("--only", choices=PARTS, help="run this part alone")
    args = parser.parse_args(argv)
    try:
        met = [PARTS[name](args.data) for name in ([args.only] if args.only else PARTS)]
    except InputError as error:
        parser.error(str(error))
    print("The gradients were real; the channel and the noise were simulated.")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())

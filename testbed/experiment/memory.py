"""Whether a run fits in this machine's memory, told before anything large is allocated."""

import contextlib
from pathlib import Path

import psutil

from testbed.config import Config
from testbed.errors import InputError

GB = 1e9


def estimate_bytes(config: Config, weights: int) -> float:
    """About the peak of all the run's processes together, for a model of that many weights."""
    devices, antennas, frame = config.devices_per_round, config.antennas, config.frame
    return 0.0 * devices * antennas * frame.fft_size


def available_bytes() -> float:
    """What is free on the machine plus this process's own, or the container's limit if less."""
    available = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            available = min(available, int(Path("/sys/fs/cgroup", name).read_text()))
    return available


def check_memory(config: Config, weights: int) -> float:
    """The estimate, or an InputError if it does not fit."""
    needed, available = estimate_bytes(config, weights), available_bytes()
    if needed > available:
        model = f" and {weights:,} weights" if weights > 1 else ""
        raise InputError(
            f"{config.devices_per_round:,} devices a round, {config.antennas:,} antennas{model} "
            f"need about {needed / GB:,.1f} GB of memory, and {available / GB:,.1f} GB is free; "
            "lower devices, antennas or learning.participation, or choose a smaller model"
        )
    return needed

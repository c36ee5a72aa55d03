"""Whether a run fits in this machine's memory, told before anything large is allocated.

The factors count the copies that each stage holds, and were checked against measured peaks
(benchmarks/scaling.py shows both). The model's activations are not counted.
"""

import contextlib
from pathlib import Path

import psutil

from testbed.config import Config
from testbed.errors import InputError
from testbed.setup.framing import Framing
from testbed.setup.roster import local_nodes

GB = 1e9

# Before any array of the run, with PyPI's torch on Linux. Libraries are shared between processes.
_SERVER_BYTES, _NODE_BYTES, _AIR_AND_RECEIVER_BYTES = 0.85e9, 0.25e9, 0.15e9
_REAL, _COMPLEX = 4, 8


def estimate_bytes(config: Config, weights: int, data_bytes: int = 0) -> float:
    """About the peak of all the run's processes together, for a model of that many weights."""
    in_one_process = config.link == "model" or config.receiver == "perfect"
    nodes = 0 if in_one_process else len(local_nodes(config, listen=False))
    processes = _SERVER_BYTES + nodes * _NODE_BYTES + bool(nodes) * _AIR_AND_RECEIVER_BYTES
    # The server has Adam's moments, of this round and of the one that is being saved.
    copies = 12 + 4 * nodes + config.devices_per_round
    if config.learning.top_k and config.learning.error_feedback:
        copies += (3 if nodes else 2) * config.devices
    learning = _REAL * weights * copies + (1 + nodes) * data_bytes
    return processes + learning + _frame_bytes(config, weights)


def _frame_bytes(config: Config, weights: int) -> float:
    """What carrying and decoding one frame takes."""
    framing = Framing(config)
    frame, entries = framing.format, min(weights, framing.capacity)
    devices, antennas = config.devices_per_round, config.antennas
    if config.receiver == "perfect":
        return 2 * _REAL * devices * entries
    if config.learning.selection == "best-channel":  # all devices are sounded
        devices = config.devices
    # An index and a sign, at both ends, for full frames and for a shorter last one.
    scrambling = 2 * 5 * config.devices * (entries + (weights - entries) % framing.capacity)
    symbols = _REAL * devices * entries * (15 if config.receiver == "lowrank" else 5)
    channel = _COMPLEX * frame.ofdm.used * antennas * devices * (3 if config.csi == "pilots" else 1)
    length = frame.length(framing.data_symbols(entries))
    if config.link == "model":
        pilots = frame.pilot_symbols * frame.ofdm.used if config.csi == "pilots" else 0
        samples = 2 * config.devices * pilots + 3 * antennas * length
    else:
        samples = ((6 if config.free_running else 3) * devices + 5 * antennas) * length
    return scrambling + symbols + channel + _COMPLEX * samples


def available_bytes() -> float:
    """What is free on the machine plus what the run has taken, or the container's limit if less."""
    available, own = psutil.virtual_memory().available, psutil.Process()
    for process in (own, *own.children()):
        with contextlib.suppress(psutil.Error):
            available += process.memory_info().rss
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            available = min(available, int(Path("/sys/fs/cgroup", name).read_text()))
    return available


def check_memory(config: Config, weights: int, data_bytes: int = 0) -> float:
    """The estimate, or an InputError if it does not fit."""
    needed, available = estimate_bytes(config, weights, data_bytes), available_bytes()
    if needed > available:
        model = f" and {weights:,} weights" if weights > 1 else ""
        raise InputError(
            f"{config.devices_per_round:,} devices a round, {config.antennas:,} antennas{model} "
            f"need about {needed / GB:,.1f} GB of memory, and {available / GB:,.1f} GB is free; "
            "lower devices, antennas, learning.participation or frame.max_symbols, "
            "or choose a smaller model"
        )
    return needed

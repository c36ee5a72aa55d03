"""How much memory a run may take: on the machine, in its control groups, and under `ulimit`."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import psutil

_PROC, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By version: the files with the limit and the usage, and the prefix of totals in memory.stat.
_VERSION_2 = "memory.max", "memory.current", ""
_VERSION_1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"


def available_bytes() -> float:
    """What is free under the tightest limit, plus what the run has already taken."""
    own, taken = psutil.Process(), 0
    for process in (own, *own.children()):
        with contextlib.suppress(psutil.Error):
            taken += process.memory_info().rss
    groups = (min(limit, limit - used + taken) for limit, used in _control_groups())
    return max(0, min([psutil.virtual_memory().available + taken, *groups]))


def address_space_bytes() -> float:
    """What this process may still map, under `ulimit -v` and `ulimit -d`."""
    own, left = psutil.Process(), math.inf
    with contextlib.suppress(AttributeError):  # only Linux and FreeBSD enforce and report these
        mapped = own.memory_info()
        for kind, used in ((psutil.RLIMIT_AS, mapped.vms), (psutil.RLIMIT_DATA, mapped.data)):
            if (limit := own.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                left = min(left, max(0, limit - used))
    return left


def _control_groups() -> Iterator[tuple[int, int]]:
    """The limit and the bytes in use, of this process's group and of each one above it.

    Slurm and systemd set limits deep in the tree. A container sees its own group as the root.
    """
    for folder, (limit_file, usage_file, total) in _group_folders():
        try:
            limit = int((folder / limit_file).read_text())
        except (OSError, ValueError):  # no such group here, or "max"
            continue
        used = 0
        with contextlib.suppress(OSError, ValueError, KeyError):
            stat = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            # Cached files count as usage, but the kernel drops them before it kills anything.
            cached = int(stat[f"{total}active_file"]) + int(stat[f"{total}inactive_file"])
            used = int((folder / usage_file).read_text()) - cached
        yield limit, max(0, used)


def _group_folders() -> Iterator[tuple[Path, tuple[str, str, str]]]:
    paths: dict[str, str] = {}
    with contextlib.suppress(OSError, ValueError):
        for line in _PROC.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            paths |= dict.fromkeys(controllers.split(","), path.lstrip("/"))
    for controller, files in (("", _VERSION_2), ("memory", _VERSION_1)):
        group = Path(paths.get(controller, ""))
        for each in (group, *group.parents):
            yield _CGROUPS / controller / each, files

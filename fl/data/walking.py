"""The files below a folder, in an order that is the same on every machine."""

import itertools
import os
from collections.abc import Callable, Iterator
from pathlib import Path

MAX_FILES = 2_000_000


def walk(folder: Path, enter: Callable[[Path], bool]) -> list[Path]:
    """Sorted by folder, then by name, as torchvision does. Links are followed unless they loop.

    `enter` is asked about each sub-folder.
    """
    found = list(itertools.islice(_entries(folder, enter, frozenset()), MAX_FILES + 1))
    if len(found) > MAX_FILES:
        raise ValueError(
            f"{folder} holds over {MAX_FILES:,} files; give the folder of the data alone"
        )
    return [Path(parent, name) for parent, name in sorted(found)]


def _entries(
    folder: Path, enter: Callable[[Path], bool], above: frozenset[Path]
) -> Iterator[tuple[str, str]]:
    real = folder.resolve()
    if any(each.is_relative_to(real) for each in above):
        return
    with os.scandir(folder) as listing:
        entries = list(listing)
    for entry in entries:
        if not entry.is_dir():
            yield str(folder), entry.name
        elif enter(folder / entry.name):
            yield from _entries(folder / entry.name, enter, above | {real})

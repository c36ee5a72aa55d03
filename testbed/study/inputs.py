"""The files that a cell reads: its data, its measured channels and the user's own modules.

Their content is part of a cell's identity, and it is what has to travel to a cluster.
"""

import ast
import hashlib
import io
import os
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from testbed.config import Config
from testbed.errors import InputError

MAX_SENT_BYTES = 512 << 20
CODE = "code"

_IDX_FILES = ("*-ubyte*", "raw/*-ubyte*", "*MNIST/raw/*-ubyte*")


@dataclass(frozen=True)
class Input:
    """The files behind one key."""

    key: str  # "data", "channel.file" or CODE
    root: Path
    names: tuple[str, ...]  # relative to `root`
    digest: str
    portable: bool  # small enough to be read whole, and to be sent
    entry: str = ""  # what the key names, relative to `root`: a file, or else `root` itself

    def archive(self) -> bytes:
        """The files as a ZIP archive."""
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", strict_timestamps=False) as archive:
            for name in self.names:
                archive.write(self.root / name, name)
        return buffer.getvalue()


class Inputs:
    """Finds the inputs of many configurations, and reads each file once. `out` is never one."""

    def __init__(self, out: Path) -> None:
        self._out = os.path.realpath(out)
        self._known: dict[tuple[object, ...], tuple[Input, ...]] = {}
        self._read: dict[tuple[str, Path, tuple[str, ...]], Input] = {}

    def of(self, config: Config) -> tuple[Input, ...]:
        """InputError if one of them is missing."""
        named = (config.data, config.channel.file, config.dataset, config.model, config.receiver)
        if named not in self._known:
            try:
                self._known[named] = tuple(self._find(config))
            except OSError as error:
                raise InputError(
                    f"{error.filename}: cannot be read ({error.strerror}); check the path"
                ) from error
        return self._known[named]

    def _find(self, config: Config) -> Iterator[Input]:
        if config.data and config.data.is_dir():
            yield self._input("data", config.data, self._data_files(config.data, config.dataset))
        elif config.data:  # a user's own loader may take a file
            yield self._file("data", config.data)
        if config.channel.file:
            yield self._file("channel.file", config.channel.file)
        references = (config.dataset, config.model, config.receiver)
        if sources := _sources([name.partition(":")[0] for name in references if ":" in name]):
            yield self._input(CODE, Path.cwd(), sources)

    def _data_files(self, folder: Path, dataset: str) -> Iterator[Path]:
        # `--data .` is common, so only what the data set's reader can use is looked at.
        if ":" not in dataset and dataset != "folder":
            patterns = ("*cifar*", "*_batch*", "*.meta*") if "cifar" in dataset else _IDX_FILES
            tops = [path for pattern in patterns for path in folder.glob(pattern)]
        else:
            tops = [folder]
        for top in tops:
            if top.is_file():
                yield top
            for parent, folders, files in os.walk(top, followlinks=True):
                folders[:] = [name for name in folders if self._belongs(Path(parent, name))]
                yield from (Path(parent, name) for name in files if not name.startswith("."))

    def _belongs(self, folder: Path) -> bool:
        real = Path(os.path.realpath(folder))
        loops = folder.is_symlink() and folder.parent.resolve().is_relative_to(real)
        return not (loops or str(real) == self._out or folder.name.startswith((".", "__pycache__")))

    def _file(self, key: str, file: Path) -> Input:
        return replace(self._input(key, file.parent, [file]), entry=file.name)

    def _input(self, key: str, root: Path, files: Iterable[Path]) -> Input:
        named = (key, root, tuple(sorted({file.relative_to(root).as_posix() for file in files})))
        if named not in self._read:
            self._read[named] = _fingerprinted(*named)
        return self._read[named]


def _fingerprinted(key: str, root: Path, names: tuple[str, ...]) -> Input:
    sizes = [(root / name).stat().st_size for name in names]
    portable, digest = sum(sizes) <= MAX_SENT_BYTES, hashlib.sha256()
    for name, size in zip(names, sizes, strict=True):
        digest.update(f"{name!a} {size}\n".encode())
        if portable and size:
            with open(root / name, "rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return Input(key, root, names, digest.hexdigest(), portable)


def _sources(modules: list[str]) -> set[Path]:
    """These modules' files in the working folder, with all that they import from there."""
    found: set[Path] = set()
    while modules:
        top = Path.cwd() / modules.pop().partition(".")[0]
        for path in {top.with_name(f"{top.name}.py"), *top.rglob("*.py")} - found:
            if path.is_file():
                found.add(path)
                modules += _imports(path)
    return found


def _imports(path: Path) -> Iterator[str]:
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):  # the check of the cell explains it
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module

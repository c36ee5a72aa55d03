"""Finding the files of a user's modules, wherever Python would find them, without importing any."""

import ast
import importlib.machinery
import importlib.util
import itertools
import os
import posixpath
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

Files = dict[str, Path]  # by their names below the folder that is on the path

_OURS = ("airgrad", "dsp", "fl", "receivers", "testbed")
_ALIAS = re.compile(r"^_yours_\w+\.")  # what testbed.namesakes puts before a user's namesake
_LIBRARIES = ("numpy", "scipy", "torch", "torchvision")  # each cell records their versions
_WEIGHTS_AND_SETTINGS = (
    *(".npy", ".npz", ".mat", ".h5", ".hdf5", ".pt", ".pth", ".ckpt", ".safetensors", ".onnx"),
    *(".pkl", ".json", ".yaml", ".yml", ".toml", ".ini", ".cfg"),
)
_WRITES = re.compile(r"save|dump|write|^to_")


def own_files(modules: Iterable[str]) -> Files:
    """These modules' files, and all that they import or name, but for installed packages."""
    from receivers.kernels.imports import import_closure, imported_names  # loads Numba

    found: Files = {}

    def collect(top: str) -> Iterator[str]:
        for place in itertools.filterfalse(_is_installed, _places(top)):
            for name, path in _files(top, place, compiled=True).items():
                tree = _parsed(path)
                texts = set(_texts(tree))
                found.update({name: path} | named_files(texts, Path.cwd()))
                found.update(named_files(texts, path.parent, posixpath.dirname(name)))
                for node in ast.walk(tree):
                    dynamic = _called(node) in ("import_module", "__import__")
                    yield from map(_top_level, _texts(node) if dynamic else imported_names(node))

    import_closure(map(_top_level, modules), collect)
    return found


def named_files(texts: Iterable[str], folder: Path, below: str = "") -> Files:
    """The weights and settings that these texts name, seen from `folder`, whose name is `below`."""
    return {
        posixpath.normpath(posixpath.join(below, text)): folder / text
        for text in texts
        if text.lower().endswith(_WEIGHTS_AND_SETTINGS) and os.path.isfile(folder / text)
    }


def installed_files(modules: Iterable[str]) -> Files:
    """The Python files of those of these modules that are installed as a package."""
    return {
        name: path
        for top in {module.partition(".")[0] for module in modules} - set(_LIBRARIES)
        for place in filter(_is_installed, _places(top))
        for name, path in _files(top, place, compiled=False).items()
    }


def _top_level(module: str) -> str:
    return _ALIAS.sub("", module).partition(".")[0]


def _places(top: str) -> list[Path]:
    """The file or the folders of a top-level module. The working folder is searched last."""
    if not top.isidentifier() or top in sys.stdlib_module_names or top == "__main__":
        return []
    importlib.invalidate_caches()
    path = [*sys.path, str(Path.cwd())]
    if top in _OURS:  # a user's package may have the same name
        path = [entry for entry in path if not Path(entry, "testbed", "uplink.py").exists()]
    spec = importlib.machinery.PathFinder.find_spec(top, path)
    if top not in _OURS and not (spec and spec.origin):  # an editable install has its own finder
        finders = (each for each in sys.meta_path if each is not importlib.machinery.PathFinder)
        spec = next(filter(None, (finder.find_spec(top, None) for finder in finders)), spec)
    if spec is None:
        return []
    places = spec.submodule_search_locations or ([spec.origin] if spec.origin else [])
    return [Path(place).absolute() for place in places]


def _is_installed(place: Path) -> bool:
    return any(part in ("site-packages", "dist-packages") for part in place.parts)


def _files(top: str, place: Path, compiled: bool) -> Files:
    if place.is_file():
        return {place.name: place}
    patterns = ("*.py", "*.so") if compiled else ("*.py",)
    found = (path for pattern in patterns for path in place.rglob(pattern) if path.is_file())
    return {f"{top}/{path.relative_to(place).as_posix()}": path for path in found}


def _parsed(path: Path) -> ast.AST:
    try:
        return ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):  # compiled, or else the check of the cell explains it
        return ast.Pass()


def _texts(tree: ast.AST) -> Iterator[str]:
    """Its strings, but for those in calls that write: such a file changes with every cell."""
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value
        elif not _writes(node):
            waiting += ast.iter_child_nodes(node)


def _writes(node: ast.AST) -> bool:
    if _called(node) != "open":
        return bool(_WRITES.search(_called(node)))
    values = (each.value for each in ast.walk(node) if isinstance(each, ast.Constant))
    return any(re.fullmatch("[wax][bt+]*", str(value)) for value in values)


def _called(node: ast.AST) -> str:
    """The name of the function, if this is a call."""
    function = node.func if isinstance(node, ast.Call) else None
    return getattr(function, "attr", None) or getattr(function, "id", "")

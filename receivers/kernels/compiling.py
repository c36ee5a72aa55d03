"""How the kernels are compiled and cached."""

import ast
import functools
import hashlib
import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_SITE = Path(__file__).parents[2]  # the folder that holds this package


def cached(function: Callable[..., Any], **options: Any) -> Any:
    """`numba.njit`, cached beside the source or, where that is read-only, in the user's cache.

    The cached code has all that the function calls compiled into it, but Numba looks for changes
    in the function's own file only. Here every file of ours that this one imports counts.
    """
    try:
        compiled: Any = numba.njit(function, cache=True, **options)
    except RuntimeError:
        warnings.warn(
            "neither the installation nor the home folder can be written to, so the receivers are "
            "compiled again in every process; set NUMBA_CACHE_DIR to a folder that can",
            stacklevel=1,
        )
        return numba.njit(function, **options)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        # Numba has no public way to add to the stamp that it compares with a cache's.
        index = compiled._cache._cache_file
        index._source_stamp = index._source_stamp, _digest(Path(inspect.getfile(function)))
    return compiled


@functools.cache
def _digest(path: Path) -> str:
    """Of a module's source, and of all of ours that it imports, however indirectly."""
    found, waiting = set(), [path]
    while waiting:
        if (source := waiting.pop()) not in found:
            found.add(source)
            waiting += _imported(source)
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(found))).hexdigest()


@functools.cache
def _imported(path: Path) -> list[Path]:
    names = []
    for node in ast.parse(path.read_bytes()).body:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):  # what it takes may be modules too
            names += [f"{node.module}", *(f"{node.module}.{alias.name}" for alias in node.names)]
    ours = (name.split(".") for name in names if name.startswith(("receivers.", "dsp.")))
    files = (_SITE.joinpath(*parts).with_suffix(".py") for parts in ours)
    return [file for file in files if file.is_file()]


_OPTIONS = {
    "error_model": "numpy",
    # Not all of fastmath: NaN marks the chosen devices, and bad input is found by it.
    "fastmath": {"contract", "reassoc", "nsz"},
    # Kernels allocate nothing, and counting references to rows took a quarter of their time.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, from several threads at once."""
    return cached(function, nogil=True, **_OPTIONS)


def part(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)  # type: ignore[call-overload]

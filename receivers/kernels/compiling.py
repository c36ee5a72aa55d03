"""How the kernels are compiled and cached."""

import ast
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from receivers.kernels.cache import KernelCache, warn_uncached
from receivers.kernels.imports import import_closure, imported_names

_SITE = Path(__file__).parents[2]  # the folder that holds this package


def cached(function: Callable[..., Any], **options: Any) -> Any:
    """`numba.njit`, cached beside the source or, where that is read-only, in the user's cache.

    The cached code has all that the function calls compiled into it, but Numba looks for changes
    in the function's own file only. Here every file of ours that this one imports counts.
    """
    jitted: Any = numba.njit(function, **options)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        try:
            jitted._cache = KernelCache(function, _digest(function.__module__))
        except RuntimeError:
            warn_uncached("neither the installation nor the home folder can be written to")
    return jitted


@functools.cache
def _digest(module: str) -> str:
    """Of a module's source, and of all of ours that it imports, however indirectly."""
    modules = sorted(import_closure([module], _imports_of_ours))
    return hashlib.sha256(b"".join(map(_source, modules))).hexdigest()


@functools.cache
def _imports_of_ours(module: str) -> list[str]:
    names = (name for node in ast.parse(_source(module)).body for name in imported_names(node))
    return [name for name in names if name.startswith(("receivers.", "dsp."))]


def _source(module: str) -> bytes:
    """Empty for a package, and for a name inside a module."""
    file = _SITE.joinpath(*module.split(".")).with_suffix(".py")
    return file.read_bytes() if file.is_file() else b""


# For loops in plain Numba. NumPy's error model lets one with a division become vector instructions.
compiled = functools.partial(cached, fastmath=True, error_model="numpy", nogil=True)
inlined = functools.partial(compiled, forceinline=True)  # a call keeps a loop from being vectorised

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

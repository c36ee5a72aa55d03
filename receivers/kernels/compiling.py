"""How the kernels are compiled and cached."""

import warnings
from collections.abc import Callable
from typing import Any

import numba


def cached(function: Callable[..., Any], **options: Any) -> Any:
    """`numba.njit`, cached beside the source or, where that is read-only, in the user's cache."""
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        warnings.warn(
            "neither the installation nor the home folder can be written to, so the receivers are "
            "compiled again in every process; set NUMBA_CACHE_DIR to a folder that can",
            stacklevel=1,
        )
        return numba.njit(function, **options)


_OPTIONS = {
    "error_model": "numpy",
    # Not all of fastmath: NaN marks the chosen devices, and bad input is found by it.
    "fastmath": {"contract", "reassoc", "nsz"},
    # Kernels allocate nothing, and counting references to rows took a quarter of their time.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, from several threads at once.

    The cache notices changes to that function's own file only: after editing what it calls,
    delete `__pycache__` here.
    """
    return cached(function, nogil=True, **_OPTIONS)


def part(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)  # type: ignore[call-overload]

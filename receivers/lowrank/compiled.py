"""How this package's loops are compiled: on first use, cached, and on one thread."""

from numba import njit

# NumPy's error model lets a loop with a division become vector instructions.
compiled = njit(cache=True, fastmath=True, error_model="numpy", nogil=True)

"""How this package's loops are compiled: on first use, cached, and for one thread."""

from functools import partial

from receivers.kernels.compiling import cached

# NumPy's error model lets a loop with a division become vector instructions.
compiled = partial(cached, fastmath=True, error_model="numpy", nogil=True)

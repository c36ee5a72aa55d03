"""How this package's loops are compiled: on first use, cached, without the interpreter's lock."""

from functools import partial

from receivers.kernels.compiling import cached

# NumPy's error model lets a loop with a division become vector instructions.
compiled = partial(cached, fastmath=True, error_model="numpy", nogil=True)
inlined = partial(compiled, forceinline=True)  # a call would keep its loop from being vectorised

"""A cache of compiled kernels that several machines may share, and that may be full.

Numba's own keeps an index and numbered code files, and writes them one after the other without a
lock. Two machines that compile at once can both take number 1, and one of them then loads code for
the other's processor. Here there is no index: each file is named after its signature and
processor, says itself what it was compiled from, and is replaced atomically.

Numba has no public interface for this, so both classes extend its internal ones.
"""

import functools
import hashlib
import os
import warnings
from collections.abc import Callable
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


class KernelCache(FunctionCache):
    """The cache of one function. RuntimeError if no folder can hold it.

    source_digest: changes whenever the function must be compiled again, besides its own file.
    """

    def __init__(self, function: Callable[..., Any], source_digest: str) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), source_digest
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        """Store the compiled code if there is room. This process has it either way."""
        try:
            super().save_overload(sig, data)
        except OSError as error:
            warn_uncached(f"Numba's cache cannot be written to ({error.strerror})")


class _Files(IndexDataCacheFile):
    """A key is Numba's: the signature, the processor with its features, and the bytecode."""

    def save(self, key: tuple[Any, ...], data: Any) -> None:
        self._save_data(self._name(key), (self._source_stamp, key, data))

    def load(self, key: tuple[Any, ...]) -> Any:
        """None makes Numba compile the function, and save it again."""
        try:
            stamp, saved_key, data = self._load_data(self._name(key))
        except Exception:  # absent, another user's, or cut short by a crash
            return None
        return data if (stamp, saved_key) == (self._source_stamp, key) else None

    def _name(self, key: tuple[Any, ...]) -> str:
        """Without the source's digest, so that an edit replaces the file and adds none."""
        digest = hashlib.sha256(repr((self._version, *key[:2])).encode()).hexdigest()
        return f"{os.path.splitext(self._index_name)[0]}.{digest[:16]}.nbc"


@functools.cache
def warn_uncached(cause: str) -> None:
    """Warn once for each cause. Numba resets the record by which Python shows a warning once."""
    warnings.warn(
        f"{cause}, so the receivers are compiled again in every process; set NUMBA_CACHE_DIR to "
        "a writable folder with free space",
        stacklevel=1,
    )

"""Random draws that depend on what they are for, never on who draws them or when."""

import importlib
import random
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np


def stream(seed: int, purpose: str, *indices: int) -> np.random.Generator:
    """The generator for one purpose, such as `stream(seed, "batch", round, device)`."""
    key = (zlib.crc32(f"fl.{purpose}".encode()), *(int(index) for index in indices))
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


@contextmanager
def seeded_globals(rng: np.random.Generator, *, import_torch: bool = True) -> Iterator[None]:
    """Seed the global generators of torch, NumPy and Python from `rng`, and restore them after.

    Initialisers, dropout and users' code draw from these, and must agree in every process.
    Without `import_torch`, torch's is seeded only if torch is loaded already.
    """
    torch = importlib.import_module("torch") if import_torch else sys.modules.get("torch")
    legacy, seed = np.random.mtrand._rand, int(rng.integers(2**32))
    with ExitStack() as restoring:
        restoring.callback(legacy.set_state, legacy.get_state())
        restoring.callback(random.setstate, random.getstate())
        legacy.seed(seed)
        random.seed(seed)
        if torch:
            restoring.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed)
        yield

"""Random draws that depend on what they are for, never on who draws them or when."""

import random
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


def stream(seed: int, purpose: str, *indices: int) -> np.random.Generator:
    """The generator for one purpose, such as `stream(seed, "batch", round, device)`."""
    key = (zlib.crc32(f"fl.{purpose}".encode()), *(int(index) for index in indices))
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


@contextmanager
def seeded_globals(rng: np.random.Generator) -> Iterator[None]:
    """Seed the global generators of torch, NumPy and Python from `rng`, and restore them after.

    Initialisers, dropout and users' code draw from these, and must agree in every process.
    """
    import torch

    legacy = np.random.mtrand._rand
    before = torch.get_rng_state(), legacy.get_state(), random.getstate()
    seed = int(rng.integers(2**32))
    torch.default_generator.manual_seed(seed)
    legacy.seed(seed)
    random.seed(seed)
    try:
        yield
    finally:
        torch.set_rng_state(before[0])
        legacy.set_state(before[1])
        random.setstate(before[2])

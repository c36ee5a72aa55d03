import numpy as np
import pytest


@pytest.fixture(scope="session")
def sparse_gradients():
    """Like batch-1 MNIST gradients: a tenth are non-zero, heavy-tailed, at unequal scales."""

    def draw(devices, entries=3000, seed=0):
        rng, shape = np.random.default_rng(seed), (devices, entries)
        values = (
            rng.standard_normal(shape) * rng.exponential(size=shape) * (rng.random(shape) < 0.1)
        )
        return np.float32(values * rng.uniform(0.5, 2, (devices, 1)))

    return draw


@pytest.fixture(scope="session")
def error_db():
    def measure(found, true):
        return 10 * np.log10(np.sum((found - true) ** 2) / np.sum(true**2))

    return measure

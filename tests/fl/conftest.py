import numpy as np
import pytest
import torch

from fl.data import Dataset, Samples


@pytest.fixture
def images():
    """600 training and 300 test images of random pixels, 1 × 28 × 28, in four classes."""
    rng = np.random.default_rng(0)
    train, test = (
        Samples(rng.integers(0, 256, (n, 1, 28, 28), np.uint8), rng.integers(0, 4, n))
        for n in (600, 300)
    )
    return Dataset(train, test, "noise")


@pytest.fixture(autouse=True)
def _repeatable_torch():
    torch.set_num_threads(1)
    torch.manual_seed(0)

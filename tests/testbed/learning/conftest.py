from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector

import airgrad

SIZES = (5, 12, 23, 40)


def _images(count, rng, classes=(0, 1, 2)):
    """Each class is a bright row of its own, in noise."""
    labels = rng.choice(classes, count)
    inputs = rng.normal(0, 0.5, (count, 1, 6, 6))
    inputs[np.arange(count), 0, 2 * labels] += 1
    return inputs.astype(np.float32), labels


def _cnn():
    """The same weights in every call."""
    model = nn.Sequential(nn.Conv2d(1, 3, 3), nn.Tanh(), nn.Flatten(), nn.Linear(48, 3))
    rng = np.random.default_rng(1)
    for weight in model.parameters():
        weight.data = torch.tensor(rng.uniform(-0.2, 0.2, weight.shape), dtype=torch.float32)
    return model


@pytest.fixture(scope="session")
def job():
    """A small CNN, and four devices of unequal size that lack some classes."""
    rng = np.random.default_rng(0)
    held = [(0,), (0, 1), (1, 2), (0, 1, 2)]
    train = [_images(size, rng, classes) for size, classes in zip(SIZES, held, strict=True)]
    return SimpleNamespace(train=train, test=_images(90, rng), model=_cnn)


@pytest.fixture
def run(job):
    """`airgrad.run` on that job, error-free unless told otherwise. Keywords are of `learning`."""

    def run(out=None, keys=None, **learning):
        set_up = {"link": "model", "scheme": "error-free", "devices": 4, "batch": 8, "rounds": 3}
        set_up |= {"dataset": (job.train, job.test), "model": job.model()}
        return airgrad.run(out=out, learning=learning, **set_up | (keys or {}))

    return run


@pytest.fixture(scope="session")
def weights():
    """A run's trained weights, or a model's, as one array."""
    return lambda of: parameters_to_vector(getattr(of, "model", of).parameters()).detach().numpy()


@pytest.fixture(scope="session")
def lines():
    """A run's rounds, without their times."""
    return lambda run: [line | {"seconds": 0} for line in run.rounds]

"""`airgrad.testing`: every built-in part passes, and each kind of fault is caught."""

from collections import deque

import numpy as np
import pytest
import torch

import receivers
from airgrad import testing
from airgrad.schemes import AirComp
from testbed.parts.kinds import KINDS

CHECKS = {
    "scheme": testing.check_scheme,
    "compression": testing.check_compression,
    "receiver": testing.check_receiver,
    "learning.selection": testing.check_selection,
    "learning.partition": testing.check_partition,
    "channel.model": testing.check_channel,
}
SLOW = {"lowrank", "projection", *KINDS["scheme"].built_in} - {"aircomp"}


@pytest.mark.parametrize(
    ("key", "name"),
    [
        pytest.param(key, name, marks=[pytest.mark.slow] * (name in SLOW))
        for key in CHECKS
        for name in KINDS[key].built_in
    ],
)
def test_the_built_in_parts_pass(key, name):
    CHECKS[key](name)


def test_a_task_passes_unless_it_cannot_learn():
    testing.check_task(model="cnn", learning={"test_samples": 50})
    with pytest.raises(AssertionError, match="did not change"):
        testing.check_task(learning={"loss": lambda outputs, targets: 0 * torch.sum(outputs)})


class Backwards(AirComp):
    def decode(self, frames, block):
        return -super().decode(frames, block)


class Queue:
    def __init__(self):
        self.waiting = deque(range(6))

    def __call__(self):
        self.waiting.rotate()
        return list(self.waiting)[:2]


def too_weak(antennas, devices):
    return np.full((1, antennas, devices), 0.5)


too_weak.unit_gain = True


def unseeded(*shape):
    return np.random.default_rng().random(shape)


@pytest.mark.filterwarnings("ignore:learning.selection is")
@pytest.mark.parametrize(
    ("key", "part", "message"),
    [
        ("scheme", Backwards, "cosine .* is -"),
        ("receiver", lambda y, h, noise: receivers.mrc(y, h.conj(), noise), "cosine"),
        ("learning.selection", Queue, "a resumed run differs"),
        ("learning.selection", lambda: [], "chose no device"),
        ("learning.partition", lambda devices: [[1, 1]] * devices, "a sample twice"),
        ("learning.partition", lambda: unseeded(6, 50).argsort(), "two splits"),
        ("channel.model", too_weak, "mean .h.² is 0.25"),
        ("channel.model", lambda: unseeded(1, 4, 6), "two results"),
    ],
)
def test_a_fault_is_caught(key, part, message):
    with pytest.raises(AssertionError, match=message):
        CHECKS[key](part)

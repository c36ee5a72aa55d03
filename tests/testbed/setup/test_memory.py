"""The memory estimate against what a round really allocates."""

import tracemalloc

import numpy as np
import pytest

from testbed import Uplink
from testbed.config import load_config
from testbed.errors import InputError
from testbed.setup import memory

WEIGHTS = 8000


@pytest.mark.parametrize(
    "settings",
    [
        {"devices": 300, "antennas": 2},
        {"devices": 2, "antennas": 200},
        {"devices": 60, "antennas": 60},
        {"devices": 60, "antennas": 60, "csi": "perfect"},
    ],
    ids=["devices", "antennas", "both", "no pilots"],
)
def test_the_estimate_grows_as_the_allocations_do(settings):
    settings = settings | {"link": "model", "receiver": "mrc"}
    with Uplink("loopback", **settings | {"devices": 1, "antennas": 1}) as uplink:
        uplink.mean(np.ones((1, 8)))  # so that imports and kernels are not counted
    tracemalloc.start()
    try:
        gradients = np.random.default_rng(0).standard_normal((settings["devices"], WEIGHTS), "f4")
        with Uplink("loopback", **settings) as uplink:
            uplink.mean(gradients)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    fixed = memory.estimate_bytes(load_config(None, settings | {"devices": 1, "antennas": 1}), 1)
    estimate = memory.estimate_bytes(load_config(None, settings), WEIGHTS) - fixed
    assert 0.7 < estimate / peak < 2


def test_a_model_that_cannot_fit_is_refused_with_the_remedy(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 8e9)
    resnet18 = 11_000_000
    assert memory.check_memory(load_config(None, ["devices=8"]), resnet18) < 4e9
    with pytest.raises(InputError, match=r"8\.0 GB is free; lower devices"):
        memory.check_memory(load_config(None, ["devices=200"]), resnet18)  # 8.8 GB of gradients

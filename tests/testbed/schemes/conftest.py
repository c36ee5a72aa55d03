import numpy as np
import pytest

from airgrad import Uplink


@pytest.fixture(scope="session")
def means():
    """The results of some rounds with the same gradients, over channels of 32 taps."""

    def exchange(scheme, gradients, weights=None, *, rounds=1, noise=1.0, channel=None, **keys):
        keys = {"link": "model", "csi": "perfect", "antennas": 1, "devices": len(gradients)} | keys
        keys["frame"] = {"pilot_window": 32} | keys.get("frame", {})
        channel = {"noise_power": noise, "taps": 32} | (channel or {})
        with Uplink(scheme=scheme, channel=channel, **keys) as uplink:
            return [uplink.mean(gradients, weights) for _ in range(rounds)]

    return exchange


@pytest.fixture(scope="session")
def gaussian():
    def draw(devices, entries=2048, seed=0):
        rows = np.random.default_rng(seed).standard_normal((devices, entries))
        return np.float32(rows / np.sqrt(np.mean(rows**2, axis=1, keepdims=True)))

    return draw

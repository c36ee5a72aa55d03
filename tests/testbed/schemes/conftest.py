import numpy as np
import pytest
from scipy import optimize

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


@pytest.fixture(scope="session")
def zero_forcing_cost():
    """The least of max over k of ‖f‖² / |fᴴhₖ|² that a search finds, for h (antennas, devices)."""

    def search(h, starts):
        def cost(parts):
            f = parts.view(complex)
            return np.vdot(f, f).real / np.min(np.abs(f.conj() @ h) ** 2)

        points = np.random.default_rng(0).standard_normal((starts, 2 * len(h)))
        return min(optimize.minimize(cost, x, method="Nelder-Mead").fun for x in points)

    return search

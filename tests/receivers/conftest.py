from typing import NamedTuple

import numpy as np
import pytest

from dsp.seeds import complex_normal


class Frame(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    h: np.ndarray

    def nmse_db(self, estimate):
        return 10 * np.log10(np.sum((estimate - self.x) ** 2) / np.sum(self.x**2) + 1e-30)


def _sparse_frame(devices, antennas, noise_var=1.0, symbols=16, subcarriers=6, active=0.1):
    rng = np.random.default_rng([devices, antennas, symbols])
    shape = (symbols, subcarriers, devices)
    x = rng.normal(size=shape) * (rng.random(shape) < active) / np.sqrt(active)
    h = complex_normal(rng, (subcarriers, antennas, devices), 1)
    y = np.einsum("nmk,snk->snm", h, x)
    return Frame(x, y + complex_normal(rng, y.shape, noise_var), h)


@pytest.fixture(scope="session")
def sparse_frame():
    """Makes y = Hx + z with Rayleigh H and unit-power x, of which a share is active."""
    return _sparse_frame

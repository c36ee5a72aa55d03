import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

import receivers
from dsp import payload
from dsp.seeds import complex_normal

SUBCARRIERS = 100  # not a whole number of tiles


@dataclass(frozen=True)
class Sent:
    unit: np.ndarray
    y: np.ndarray
    h: np.ndarray
    noise_var: float
    side: receivers.SideInfo

    def lowrank(self, **changes):
        return receivers.lowrank(self.y, self.h, self.noise_var, replace(self.side, **changes))

    def recover(self, shares):
        return receivers.lowrank_mean(self.y, self.h, self.noise_var, self.side, shares)

    def nmse_db(self, x):
        error = self.side.to_gradients(x) - self.unit
        return 10 * np.log10(np.sum(error**2) / np.sum(self.unit**2))

    def baseline_db(self):
        both = receivers.cs, receivers.lmmse
        return min(self.nmse_db(receiver(self.y, self.h, self.noise_var)) for receiver in both)


def _dense(batch_sizes, shape=(12, 150), shift=0.0):
    """Σ δ aᵀ and then the bias Σ δ, with sparse inputs a ≥ 0, as after a ReLU."""
    rng = np.random.default_rng([len(batch_sizes), *shape])
    gradients = []
    for size in batch_sizes:
        errors = rng.normal(size=(size, shape[0])) * (rng.random((size, shape[0])) < 0.8)
        inputs = rng.random((size, shape[1])) * (rng.random((size, shape[1])) < 0.25)
        gradients.append(np.append(errors.T @ (inputs - shift), errors.sum(axis=0)))
    return np.array(gradients), (receivers.Layer("fc", "dense", shape, 0, math.prod(shape)),)


def _send(gradients, layers, batch_sizes, antennas, noise_var, start=0, error_var=0.0, flip=True):
    devices, entries = gradients.shape
    rng = np.random.default_rng([devices, antennas])
    norms = payload.norms(gradients)
    scrambling = payload.Scrambling.draw(0, range(devices), entries, permute=True, flip=flip)
    total = noise_var + error_var
    share = error_var / total if error_var else 0.0
    side = receivers.SideInfo(scrambling, norms, np.array(batch_sizes), layers, start, share)
    unit = payload.normalise(gradients, norms)
    h = complex_normal(rng, (SUBCARRIERS, antennas, devices), 1)
    if not flip:  # few taps, or the devices' means would average out over the subcarriers
        h = np.fft.fft(h[:3] / 3**0.5, SUBCARRIERS, axis=0)
    y = np.einsum("nmk,snk->snm", h, side.to_symbols(unit, SUBCARRIERS))
    y += complex_normal(rng, y.shape, noise_var)
    return Sent(unit, y, h + complex_normal(rng, h.shape, error_var / devices), total, side)


@pytest.fixture(scope="session")
def dense():
    """Makes one dense layer's gradients for devices with these batch sizes, and its layout."""
    return _dense


@pytest.fixture(scope="session")
def send():
    """Sends gradients through a Rayleigh channel, which is known up to `error_var`."""
    return _send


@pytest.fixture(scope="session")
def dense_frame():
    return lambda sizes, antennas, noise_var, **more: _send(
        *_dense(sizes), sizes, antennas, noise_var, **more
    )

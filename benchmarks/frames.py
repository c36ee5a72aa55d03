"""What the receivers are timed on: real gradients, sent through the paper's channel."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dsp import payload
from dsp.seeds import complex_normal, stream
from testbed.config import load_config
from testbed.setup.task import load_task

SUBCARRIERS, TAPS, NOISE_VAR = 1024, 10, 1.0


@dataclass(frozen=True)
class Frame:
    """A receiver's arguments."""

    y: np.ndarray  # (symbols, subcarriers, antennas)
    h: np.ndarray  # (subcarriers, antennas, devices)
    noise_var: float

    def every(self, stride: int) -> "Frame":
        """A sample of the subcarriers, with all their symbols."""
        return Frame(self.y[:, ::stride].copy(), self.h[::stride].copy(), self.noise_var)


def first_round(data: Path, devices: int, antennas: int, batch: int = 1) -> Frame:
    """The first frame of the `paper` preset's set-up: MNIST, 16 symbols."""
    task = load_task(load_config("paper", {"data": data, "devices": devices, "batch": batch}))
    ids = range(devices)
    gradients = task.devices().compute(1, ids, task.server().parameters()).values
    scrambling = payload.Scrambling.draw(0, ids, task.size, permute=True, flip=False)
    sent = scrambling.apply(payload.normalise(gradients, payload.norms(gradients)))
    x = payload.to_grid(sent, SUBCARRIERS).transpose(2, 0, 1)

    rng = stream(0, "benchmark", devices, antennas)
    taps = complex_normal(rng, (TAPS, antennas, devices), 1 / TAPS)
    h = np.ascontiguousarray(np.fft.fft(taps, SUBCARRIERS, axis=0))
    y = (h @ x).transpose(2, 0, 1)
    return Frame(np.ascontiguousarray(y + complex_normal(rng, y.shape, NOISE_VAR)), h, NOISE_VAR)

"""`scheme: energy`: an entry's positive and negative parts are energies on two subcarriers.

Their difference at the server is an unbiased estimate of the mean. It needs no phase.
"""

from collections.abc import Sequence

import numpy as np

from dsp.estimation import ChannelState
from dsp.nmse import unbiased_nmse
from dsp.symbols import energy_difference, two_tone
from testbed.schemes.scheme import AnnouncingDevice, Answer, Block, Device, Estimate, Observation
from testbed.schemes.summing import Summing


class Energy(Summing):
    """All devices send at one common scale, which puts the loudest at the budget."""

    thread_safe = True

    def resources(self, entries: int) -> int:
        return 2 * entries

    def announce(self, gradient: np.ndarray, device: AnnouncingDevice) -> list[float]:
        return [float(np.abs(gradient).mean(dtype=np.float64))]

    def answer(self, block: Block, channel: ChannelState | None) -> Answer:
        """The mean energy that each device is to spend on an entry. The budget is 2."""
        wanted = block.shares * block.announced[:, 0] / block.mean_gains
        return Answer(2 * wanted / (wanted.max() or 1), {"scale": wanted.max() / 2})

    def encode(self, gradient: np.ndarray, device: Device) -> tuple[np.ndarray, Sequence[float]]:
        energies = gradient * (device.feedback / (float(device.announced[0]) or 1))
        return two_tone(self.scramble(energies, device.round), device.rng), ()

    def decode(self, frames: Sequence[Observation], block: Block) -> np.ndarray:
        total = energy_difference(frames[0].y, block.entries)
        return self.mean_of(total, float(block.kept["scale"]), block)

    def estimate_nmse(
        self, frames: Sequence[Observation], block: Block, estimate: Estimate
    ) -> float | None:
        """Under Rayleigh fading an antenna's energy is exponential, of variance E|y|⁴ / 2."""
        antennas = frames[0].y.shape[2]
        energy = np.square(
            np.abs(frames[0].y.reshape(-1, antennas)[: 2 * block.entries]), dtype=float
        )
        scale = float(block.kept["scale"]) / block.arrived_share
        noise = scale**2 * np.vdot(energy, energy) / (2 * antennas**2)
        return unbiased_nmse(noise, np.square(estimate.mean, dtype=float).sum())

"""`scheme: blind`: no device knows its channel, and the server takes (Σₖhₖ)ᴴy / M.

The cross terms between devices fade only as 1/M, so it takes many antennas.
"""

from collections.abc import Sequence

import numpy as np

from dsp.estimation import ChannelState
from dsp.nmse import unbiased_nmse
from testbed.schemes.returns import pilot_amplitudes
from testbed.schemes.scheme import Answer, Block, Device, Estimate, Observation
from testbed.schemes.summing import Analog


class Blind(Analog):
    """Device k levels both its data and its pilot by 1/√βₖ, where βₖ is its mean gain.

    All send at one common scale, which puts the loudest at the budget.
    """

    pilots = "shared"
    thread_safe = True

    def answer(self, block: Block, channel: ChannelState | None) -> Answer:
        """Feed back the amplitudes of each device's data and pilot."""
        amplitudes, scale = self.amplitudes(block)
        weakest = block.mean_gains.min()
        levels = np.sqrt(weakest / block.mean_gains)  # at which all arrive with the weakest's gain
        loudest = (amplitudes * levels).max() or 1.0
        feedback = np.column_stack([amplitudes * levels / loudest, levels])
        return Answer(feedback, {"scale": scale * loudest / weakest})

    def pilot_amplitudes(self, feedback: np.ndarray) -> np.ndarray | None:
        return feedback[:, 1] if feedback.ndim > 1 else None  # older recordings have no levels

    def encode(self, gradient: np.ndarray, device: Device) -> tuple[np.ndarray, Sequence[float]]:
        return self.unit_symbols(gradient, device) * np.float32(device.feedback[0]), ()

    def decode(self, frames: Sequence[Observation], block: Block) -> np.ndarray:
        (frame,) = frames
        total = np.einsum("nm,snm->sn", frame.h[:, :, 0].conj(), frame.y) / frame.y.shape[2]
        return self.from_sum(total, block)

    def estimate_nmse(
        self, frames: Sequence[Observation], block: Block, estimate: Estimate
    ) -> float | None:
        """A mean of M products of Gaussians has the variance E|Σₖhₖ|² · E|y|² / M."""
        (frame,) = frames
        h, resources = frame.h, self.resources(block.entries)
        if frame.channel and h.shape[2] > 1:  # each device's own, and not yet their sum
            h = frame.channel.summed(pilot_amplitudes(self, block.feedback)).h
        y = frame.y.reshape(-1, frame.y.shape[2])[:resources]
        scale = float(block.kept["scale"]) / block.arrived_share
        noise = (
            scale**2 * float(np.mean(np.abs(h) ** 2)) * float(np.mean(np.abs(y) ** 2)) / y.shape[1]
        )
        return unbiased_nmse(resources * noise, np.square(estimate.mean, dtype=float).sum())

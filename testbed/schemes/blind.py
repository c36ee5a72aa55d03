"""`scheme: blind`: no device knows its channel, and the server takes (Σₖhₖ)ᴴy / M.

The cross terms between devices fade only as 1/M, so it takes many antennas.
"""

from collections.abc import Sequence

import numpy as np

from dsp.estimation import ChannelState
from testbed.schemes.scheme import Answer, Block, Device, Observation
from testbed.schemes.summing import Analog


class Blind(Analog):
    """All devices send at one common scale, which puts the loudest at the budget."""

    pilots = "shared"
    thread_safe = True

    def answer(self, block: Block, channel: ChannelState | None) -> Answer:
        amplitudes, scale = self.amplitudes(block)
        amplitudes = amplitudes / self.gains(block, channel)  # the combiner gives each its βₖ
        loudest = amplitudes.max() or 1.0
        return Answer(amplitudes / loudest, {"scale": scale * loudest})

    def encode(self, gradient: np.ndarray, device: Device) -> tuple[np.ndarray, Sequence[float]]:
        return self.unit_symbols(gradient, device) * np.float32(device.feedback), ()

    def decode(self, frames: Sequence[Observation], block: Block) -> np.ndarray:
        (frame,) = frames
        total = np.einsum("nm,snm->sn", frame.h[:, :, 0].conj(), frame.y) / frame.y.shape[2]
        return self.from_sum(total, block)

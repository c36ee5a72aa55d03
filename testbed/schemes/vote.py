"""`scheme: vote`: a sign is a tone on one of two subcarriers, and the louder one wins.

It needs no phase, so it needs no pilots and no shared clock.
"""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from dsp.estimation import ChannelState
from dsp.symbols import energy_difference, two_tone
from testbed.schemes.scheme import Answer, Block, Device, Observation
from testbed.schemes.summing import COMPARED_MARGINS, LEAVE_OUT_DB, Margin, Summing, signs_of

Abstention = Annotated[float, Field(ge=0, le=100)]


def ballot(gradient: np.ndarray, abstain: float) -> tuple[np.ndarray, float]:
    """Each entry's vote, -1, 0 or 1, and the mean magnitude of the entries."""
    magnitudes = np.abs(gradient)
    mean = float(magnitudes.mean(dtype=np.float64))
    return np.sign(gradient) * (magnitudes >= abstain * mean), mean


class Vote(Summing):
    """signSGD with a non-coherent majority vote.

    abstain: an entry below this multiple of the device's mean magnitude casts no vote.
    leave_out_db: as for `Summing`.
    """

    thread_safe = True
    compared_options = {"abstain": (0.5, 0.0, 1.0), **COMPARED_MARGINS}

    def __init__(self, abstain: Abstention = 0.5, leave_out_db: Margin = LEAVE_OUT_DB) -> None:
        super().__init__(leave_out_db)
        self._abstain = abstain

    def resources(self, entries: int) -> int:
        return 2 * entries

    def answer(self, block: Block, channel: ChannelState | None) -> Answer:
        """The energy of each device's votes: they arrive in the ratio of the shares."""
        energies = block.shares / block.mean_gains
        return Answer(2 * energies / (energies.max() or 1))

    def encode(self, gradient: np.ndarray, device: Device) -> tuple[np.ndarray, Sequence[float]]:
        votes, magnitude = ballot(gradient, self._abstain)
        energies = self.scramble(votes, device.round) * np.float32(device.feedback)
        return two_tone(energies, device.rng), [magnitude]

    def decode(self, frames: Sequence[Observation], block: Block) -> np.ndarray:
        return signs_of(
            self.mean_of(energy_difference(frames[0].y, block.entries), 1, block), block
        )

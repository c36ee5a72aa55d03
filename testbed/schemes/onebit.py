"""`scheme: onebit`: two signs as 4-QAM through `truncated`. The air counts the votes."""

from collections.abc import Sequence

import numpy as np

from dsp.symbols import pack
from testbed.schemes.scheme import AnnouncingDevice, Block, Device, Estimate, Observation
from testbed.schemes.summing import LEAVE_OUT_DB, Margin, signs_of
from testbed.schemes.truncated import Threshold, Truncated
from testbed.schemes.vote import Abstention, ballot


class OneBit(Truncated):
    """signSGD with a coherent majority vote.

    threshold, combine, leave_out_db: as for `Truncated`. abstain: as for `Vote`.
    """

    thread_safe = True
    compared_options = {**Truncated.compared_options, "abstain": (0.0, 0.5, 1.0)}

    def __init__(
        self,
        threshold: Threshold = 0.1,
        abstain: Abstention = 0.0,
        combine: bool = False,
        leave_out_db: Margin = LEAVE_OUT_DB,
    ) -> None:
        super().__init__(threshold, combine=combine, leave_out_db=leave_out_db)
        self._abstain = abstain

    def announce(self, gradient: np.ndarray, device: AnnouncingDevice) -> np.ndarray:
        return np.array([gradient.any()], float)  # votes are of one size

    def encode(self, gradient: np.ndarray, device: Device) -> tuple[np.ndarray, Sequence[float]]:
        votes, magnitude = ballot(gradient, self._abstain)
        symbols = pack(self.scramble(votes, device.round)) * np.float32(np.sqrt(0.5))
        return symbols * np.resize(device.feedback, len(symbols)), [magnitude]

    def decode(self, frames: Sequence[Observation], block: Block) -> Estimate | np.ndarray:
        total = super().decode(frames, block)
        return total if isinstance(total, Estimate) else signs_of(total, block)

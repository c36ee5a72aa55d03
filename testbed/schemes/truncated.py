"""`scheme: truncated`: each device inverts its channel to the first antenna, but not in a fade."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from dsp.aircomp import truncated_inversion
from dsp.estimation import ChannelState
from testbed.schemes.scheme import Answer, Block, Device, Estimate, Observation
from testbed.schemes.summing import Analog, antennas_lost

Threshold = Annotated[float, Field(ge=1e-6, le=10)]


class Truncated(Analog):
    """Truncated channel inversion, as in broadband analog aggregation.

    threshold: a subcarrier is cut where |h|² is below this share of its mean.
    compensate: divide by the share that was not cut, which takes the bias out.
    """

    channel_at_devices = True
    thread_safe = True
    budget_on_average = True

    def __init__(self, threshold: Threshold = 0.1, compensate: bool = True) -> None:
        self._threshold, self._compensate = threshold, compensate

    def answer(self, block: Block, channel: ChannelState | None) -> Answer:
        assert channel
        amplitudes, scale = self.amplitudes(block)
        h = channel.h[: self.resources(block.entries), 0]
        gains = self.gains(block, channel)
        precoders, root = truncated_inversion(h, gains, amplitudes, self._threshold)
        sending = block.shares * (amplitudes > 0)
        uncut = (precoders != 0).mean(axis=0) @ sending / (sending.sum() or 1)
        scale = scale / root / (uncut if self._compensate else 1) if uncut else 0
        return Answer(precoders.T, {"scale": scale, "antennas": channel.h.shape[1]})

    def encode(self, gradient: np.ndarray, device: Device) -> tuple[np.ndarray, Sequence[float]]:
        symbols = self.unit_symbols(gradient, device)
        return symbols * np.resize(device.feedback, len(symbols)), ()

    def decode(self, frames: Sequence[Observation], block: Block) -> Estimate | np.ndarray:
        return antennas_lost(frames, block) or self.from_sum(frames[0].y[:, :, 0], block)

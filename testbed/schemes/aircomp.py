"""`scheme: aircomp`: an MMSE combiner for the sum, and precoders that invert what they can."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from dsp.aircomp import regularised_inversion
from dsp.estimation import ChannelState
from dsp.payload import to_grid
from dsp.symbols import unpack
from receivers.combiner import mmse_combiner
from testbed.schemes.scheme import Answer, Block, Device, Estimate, Observation
from testbed.schemes.summing import Analog, antennas_lost


class AirComp(Analog):
    """Coherent over-the-air computation of the mean, with the transceiver of least MSE.

    iterations: how often the precoders and the combiner are minimised in turn.
        By default 4 on one antenna, and 16 on more.
    """

    channel_at_devices = True
    thread_safe = True
    _iterations: int | None = None

    def __init__(self, iterations: Annotated[int, Field(ge=0, le=1000)] | None = None) -> None:
        self._iterations = iterations

    def warm_up(self) -> None:
        """Compile or load the kernels now, and not in the first round."""
        mmse_combiner(np.ones((1, 1, 1), np.complex64), np.ones(1), np.ones(1), 1)

    def answer(self, block: Block, channel: ChannelState | None) -> Answer:
        """Design the combiner f, and feed back fᴴhₖ/aₖ to device k, whose amplitude is aₖ."""
        assert channel
        amplitudes, scale = self.amplitudes(block)
        h, sending = channel.h[: self.resources(block.entries)], amplitudes > 0
        combiner = np.zeros(h.shape[:2], np.complex64)
        if sending.any():
            noise = channel.noise + channel.error
            usual = 4 if h.shape[1] == 1 else 16
            steps = usual if self._iterations is None else self._iterations
            heard = h if sending.all() else h[:, :, sending]
            combiner = mmse_combiner(heard, noise, amplitudes[sending], steps)
        effective = (combiner.conj()[:, None] @ h)[:, 0] / np.where(sending, amplitudes, np.inf)
        kept = {"combiner": combiner, "scale": scale, "antennas": h.shape[1]}
        return Answer(effective.T.astype(np.complex64), kept)

    def encode(self, gradient: np.ndarray, device: Device) -> tuple[np.ndarray, Sequence[float]]:
        symbols, e = self.unit_symbols(gradient, device), device.feedback
        # Real and imaginary parts side by side, with a row for each OFDM symbol.
        parts = to_grid(unpack(symbols, 2 * len(symbols))[None], 2 * len(e))[0]
        load = np.einsum("sn,sn->n", parts, parts)
        precoders = regularised_inversion(e, load[0::2] + load[1::2], len(symbols))
        return (parts.view(np.complex64) * precoders).ravel()[: len(symbols)], ()

    def decode(self, frames: Sequence[Observation], block: Block) -> Estimate | np.ndarray:
        if lost := antennas_lost(frames, block):
            return lost
        combiner = block.kept["combiner"]
        total = np.einsum("nm,snm->sn", combiner.conj(), frames[0].y[:, : len(combiner)])
        return self.from_sum(total, block)

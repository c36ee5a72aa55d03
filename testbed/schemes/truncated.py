"""`scheme: truncated`: each device inverts its channel, and sends nothing in a fade."""

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from dsp import aircomp
from dsp.estimation import ChannelState
from testbed.schemes.scheme import EFFECTIVE_WEIGHTS, Answer, Block, Device, Estimate, Observation
from testbed.schemes.summing import COMPARED_MARGINS, LEAVE_OUT_DB, Analog, Margin

Threshold = Annotated[float, Field(ge=1e-6, le=10)] | Literal["auto"]

# For `auto`. At the lowest, a device in a fade sends 22 dB above its mean power.
_THRESHOLDS = np.geomspace(1e-3, 2, 45)
_COMBINER_STEPS = 16


class Truncated(Analog):
    """Truncated channel inversion, as in broadband analog aggregation.

    threshold: a subcarrier is cut where |h|² is below this share of its mean. `auto` takes the one
        of least predicted error.
    compensate: divide by the share that was not cut, which takes the bias out.
    combine: invert the channel behind a combiner of all antennas, and not that to the first.
    leave_out_db: as for `Summing`.

    The power is set for the long run of Rayleigh fading, as in the source. Behind a combiner, and
    with `auto` in any other fading, that law does not hold, and it is set for each round's channel.
    """

    channel_at_devices = True
    thread_safe = True
    budget_on_average = True
    compared_options = {"threshold": ("auto", 0.1), "combine": (True, False), **COMPARED_MARGINS}

    def __init__(
        self,
        threshold: Threshold = 0.1,
        compensate: bool = True,
        combine: bool = False,
        leave_out_db: Margin = LEAVE_OUT_DB,
    ) -> None:
        super().__init__(leave_out_db)
        self._threshold, self._compensate, self._combine = threshold, compensate, combine

    def warm_up(self) -> None:
        if self._combine and self.config.antennas > 1:
            from receivers.combiner import warm_up

            warm_up()

    def answer(self, block: Block, channel: ChannelState | None) -> Answer:
        """Feed back each device's precoders."""
        assert channel
        (amplitudes, scale), resources = self.amplitudes(block), self.resources(block.entries)
        h, sending = channel.h[:resources], amplitudes > 0
        noises, kept = channel.noise + channel.error, {}
        e, noise = h[:, 0], noises[0]
        combining = self._combine and h.shape[1] > 1 and sending.any()
        if combining:
            from receivers.combiner import max_min_combiner  # Numba, which one antenna is spared

            f = max_min_combiner(h[:, :, sending], noises, amplitudes[sending], _COMBINER_STEPS)
            e, noise, kept = (f.conj()[:, None] @ h)[:, 0], noises.mean(), {"combiner": f}

        gains, automatic = block.mean_gains, self._threshold == "auto"
        thresholds = _THRESHOLDS if automatic else np.array([self._threshold], float)
        if combining or (automatic and not self.config.rayleigh_fading):
            on_each = aircomp.subcarrier_shares(resources, len(e))
            sent, spent = aircomp.truncation(thresholds, np.square(np.abs(e)) / gains, on_each)
        else:
            sent, spent = aircomp.rayleigh_truncation(thresholds, len(gains))
        shares = block.shares * sending / (block.shares @ sending or 1)
        raised = self._compensation(sent @ shares)
        error = (sent * (raised[:, None] - 1) ** 2 + 1 - sent) @ amplitudes**2
        error += noise * raised**2 * (spent * amplitudes**2 / gains).max(axis=1)
        best = np.argmin(np.where(raised > 0, error, np.inf))

        precoders, root = aircomp.truncated_inversion(
            e, gains, amplitudes, thresholds[best], spent[best]
        )
        uncut = (precoders != 0).mean(axis=0)
        factor = self._compensation(uncut @ shares)
        kept |= {"scale": scale / root * factor, "antennas": np.array(h.shape[1])}
        return Answer(precoders.T, kept | {EFFECTIVE_WEIGHTS: np.where(sending, uncut * factor, 1)})

    def encode(self, gradient: np.ndarray, device: Device) -> tuple[np.ndarray, Sequence[float]]:
        symbols = self.unit_symbols(gradient, device)
        return symbols * np.resize(device.feedback, len(symbols)), ()

    def decode(self, frames: Sequence[Observation], block: Block) -> Estimate | np.ndarray:
        return self.combined(frames, block)

    def estimate_nmse(
        self, frames: Sequence[Observation], block: Block, estimate: Estimate
    ) -> float | None:
        return self.precoded_nmse(frames[0], block, estimate.mean, lambda precoders: precoders)

    def _compensation(self, uncut: np.ndarray) -> np.ndarray:
        """The server's factor on the sum, by the share that is not cut. It is 0 if all is cut."""
        return (uncut > 0) / (np.maximum(uncut, 1e-30) if self._compensate else 1)

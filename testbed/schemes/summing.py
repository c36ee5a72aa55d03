"""What the schemes that let the air add have in common.

All devices put an entry on the same resource. They scramble alike, and anew in each round, so that
every subcarrier gets the same power and no entry stays in one fade.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import Field

from dsp.aircomp import too_weak
from dsp.estimation import ChannelState
from dsp.nmse import sum_nmse
from dsp.payload import Scrambling, norms
from dsp.symbols import pack, unpack
from testbed.schemes.scheme import (
    AnnouncingDevice,
    Block,
    ComparedOptions,
    Device,
    Estimate,
    Observation,
    Pilots,
    Scheme,
)
from testbed.setup.framing import draw_scrambling

Margin = Annotated[float, Field(ge=0, le=300)]
Precode = Callable[[np.ndarray], np.ndarray]  # both (devices, subcarriers)
LEAVE_OUT_DB = 20.0
COMPARED_MARGINS: ComparedOptions = {"leave_out_db": (LEAVE_OUT_DB, 10.0)}

_SILENT = 1e-6  # of the largest amplitude; a device below it would be lost in rounding
_SAMPLED = 100  # subcarriers, or a few more, from which a block's error is estimated
_scrambling = lru_cache(maxsize=2)(draw_scrambling)  # shared by the devices of one process


class Summing(Scheme):
    """A scheme in which the server sees only the sum, with the devices' mean gains evened out.

    leave_out_db: the weakest devices stay silent if they would raise the noise by more than this.
    """

    pilots: Pilots = "none"
    uses_mean_gains = True
    compared_options = COMPARED_MARGINS
    _leave_out_db = LEAVE_OUT_DB

    def __init__(self, leave_out_db: Margin = LEAVE_OUT_DB) -> None:
        self._leave_out_db = leave_out_db

    def silent_devices(self, block: Block, channel: ChannelState | None) -> Iterable[int]:
        """Those whose mean gain is so low that the noise would drown the sum."""
        if not self.uses_mean_gains:
            return ()
        weak = too_weak(block.mean_gains, block.mean_noise, block.shares, self._leave_out_db)
        reason = (
            "too weak, since evening out its mean gain would raise the noise in the mean by over "
            f"{self._leave_out_db:g} dB (options.leave_out_db)"
        )
        return dict.fromkeys(np.array(block.devices)[weak].tolist(), reason)

    def scramble(self, entries: np.ndarray, round: int) -> np.ndarray:
        """A block in the order in which it is sent."""
        return self._of_round(round, len(entries)).apply(entries[None])[0]

    def mean_of(self, total: np.ndarray, scale: float, block: Block) -> np.ndarray:
        """The mean of those that arrived, from the scrambled sum of all shares over `scale`."""
        ordered = self._of_round(block.round, block.entries).undo(total[None])[0]
        return ordered * np.float64(scale / block.arrived_share)

    def _of_round(self, round: int, entries: int) -> Scrambling:
        return _scrambling(self.config.frame, self.config.seed, (round,), entries)


class Analog(Summing):
    """Two entries a symbol. A device announces its symbols' RMS, and sends them at unit power."""

    def resources(self, entries: int) -> int:
        return -(-entries // 2)

    def announce(self, gradient: np.ndarray, device: AnnouncingDevice) -> np.ndarray:
        return norms(gradient[None]) / np.sqrt(self.resources(len(gradient)))

    def unit_symbols(self, gradient: np.ndarray, device: Device) -> np.ndarray:
        """uₖ, at a mean power of 1 unless the gradient is zero."""
        rms = device.announced[0] or 1
        # Dividing in single precision is quicker, unless the divisor would lose digits in it.
        unit = gradient / (np.float32(rms) if 1e-37 < rms < 1e37 else rms)
        return pack(self.scramble(unit, device.round))

    def amplitudes(self, block: Block) -> tuple[np.ndarray, float]:
        """(aₖ, c) with mean = c Σₖ aₖuₖ, and the largest aₖ at 1."""
        wanted = block.shares * block.announced[:, 0]
        relative = wanted / (wanted.max() or 1)
        return np.where(relative > _SILENT, relative, 0), float(wanted.max())

    def combined(self, frames: Sequence[Observation], block: Block) -> Estimate | np.ndarray:
        """The mean, from what the "combiner" that `answer` kept, or else one antenna, hears."""
        y = frames[0].y
        if y.shape[2] != block.kept["antennas"]:
            reason = "the receiving radios changed after the sounding"
            return Estimate(np.zeros(block.entries), lost=dict.fromkeys(block.devices, reason))
        if (combiner := block.kept.get("combiner")) is None:
            return self.from_sum(y[:, :, 0], block)
        return self.from_sum(np.einsum("nm,snm->sn", combiner.conj(), y[:, : len(combiner)]), block)

    def precoded_nmse(
        self, frame: Observation, block: Block, mean: np.ndarray, precode: Precode
    ) -> float | None:
        """The NMSE of `combined`. `precode` gives the devices' precoders from their feedback."""
        if frame.channel is None or block.feedback is None:  # a recording has no sounding
            return None
        used = block.feedback.shape[1]
        some = np.s_[: used : max(1, used // _SAMPLED)]
        h, noise, precoders = frame.h[some], frame.data_noise, precode(block.feedback[:, some]).T
        if (combiner := block.kept.get("combiner")) is None:
            effective, noise = h[:, 0], noise[0]
        else:
            effective = (combiner[some].conj()[:, None] @ h)[:, 0]
            noise = np.square(np.abs(combiner)).mean(axis=0) @ noise
        scale = float(block.kept["scale"]) / block.arrived_share
        power = np.square(mean, dtype=float).sum() / self.resources(block.entries)
        got = scale * (effective * precoders).astype(complex)
        return sum_nmse(block.shares * block.announced[:, 0], got, scale**2 * float(noise), power)

    def from_sum(self, total: np.ndarray, block: Block) -> np.ndarray:
        """The mean, from Σₖ aₖuₖ on each resource and the c that `answer` kept as "scale"."""
        return self.mean_of(unpack(total, block.entries), float(block.kept["scale"]), block)


def signs_of(total: np.ndarray, block: Block) -> np.ndarray:
    """A vote's result, at the devices' mean magnitude, which is each one's header."""
    return np.sign(total) * (block.shares @ block.headers[:, 0])

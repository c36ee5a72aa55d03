"""What the schemes that let the air add have in common.

All devices put an entry on the same resource. They scramble alike, and anew in each round, so that
every subcarrier gets the same power and no entry stays in one fade.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from dsp.estimation import ChannelState
from dsp.payload import Scrambling, norms
from dsp.symbols import pack, unpack
from testbed.config import Config
from testbed.schemes.scheme import (
    AnnouncingDevice,
    Block,
    Device,
    Estimate,
    Observation,
    Pilots,
    Scheme,
)
from testbed.setup.framing import draw_scrambling

_SILENT = 1e-6  # of the largest amplitude; a device below it would be lost in rounding
_scrambling = lru_cache(maxsize=2)(draw_scrambling)  # shared by the devices of one process


class Summing(Scheme):
    """A scheme in which the server sees only the sum."""

    pilots: Pilots = "none"
    _equal_gains = False

    def check(self, config: Config) -> None:
        # Unless the simulation makes every mean |h|² 1, it has to be measured.
        self._equal_gains = config.equal_gains
        self.sounding = self.sounding or not self._equal_gains

    def gains(self, block: Block, channel: ChannelState | None) -> np.ndarray:
        """βₖ, each device's mean |h|²."""
        if channel is None or self._equal_gains:
            return np.ones(len(block.devices))
        measured = channel.power.mean(axis=0)
        return np.maximum(measured, 1e-9 * measured.max() + 1e-30)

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

    def from_sum(self, total: np.ndarray, block: Block) -> np.ndarray:
        """The mean, from Σₖ aₖuₖ on each resource and the c that `answer` kept as "scale"."""
        return self.mean_of(unpack(total, block.entries), float(block.kept["scale"]), block)


def signs_of(total: np.ndarray, block: Block) -> np.ndarray:
    """A vote's result, at the devices' mean magnitude, which is each one's header."""
    return np.sign(total) * (block.shares @ block.headers[:, 0])


def antennas_lost(frames: Sequence[Observation], block: Block) -> Estimate | None:
    """An empty estimate if the antennas are no longer those that the precoders were made for."""
    if frames[0].y.shape[2] == block.kept["antennas"]:
        return None
    reason = "the receiving radios changed after the sounding"
    return Estimate(np.zeros(block.entries), lost=dict.fromkeys(block.devices, reason))

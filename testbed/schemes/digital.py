"""`scheme: digital`: the largest entries, quantised, with error feedback, on resources of its own.

Of K senders, the one in slot s has every K-th resource from s on, at K times the power. A sounding
tells it how many bits fit there. The code is ideal and is not run: the device sends a stand-in for
the codeword, and its message reaches the server in the header. The server may use it only if the
frames' own pilots show the capacity for it.
"""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from dsp import quantise
from dsp.estimation import ChannelState
from testbed.config import Config
from testbed.schemes.scheme import Answer, Block, Device, Estimate, Observation, Scheme


class Digital(Scheme):
    """uses: resources for each weight, for all devices together. bits: of a value, with its sign.
    margin_db: by which a device stays below the SNR of an estimated channel.
    """

    sounding = True
    whole_gradient = by_segment = True
    idealised = "a channel code that reaches capacity"
    config_keys = ()

    def __init__(
        self,
        uses: Annotated[float, Field(gt=0, le=64)] = 1.0,
        bits: Annotated[int, Field(ge=1, le=32)] = 4,
        margin_db: Annotated[float, Field(ge=0, le=60)] = 0.5,
        error_feedback: bool = True,
    ) -> None:
        self._uses, self._bits, self._error_feedback = uses, bits, error_feedback
        self._margin_db = margin_db

    def memory_bytes(self, config: Config, size: int) -> tuple[float, float]:
        return 4 * size * config.devices_per_round, 4 * size  # all gradients; the error feedback

    def resources(self, entries: int) -> int:
        return max(math.ceil(self._uses * entries), self.subcarriers, self.config.devices_per_round)

    def answer(self, block: Block, channel: ChannelState | None) -> Answer:
        """How many entries each device may send."""
        assert channel
        margin_db = 0 if self.config.csi == "perfect" else self._margin_db
        available = self._capacity_bits(block, [channel], 10 ** (-margin_db / 10))
        return Answer(
            np.array([quantise.most_entries(block.entries, self._bits, b) for b in available])
        )

    def encode(self, gradient: np.ndarray, device: Device) -> tuple[np.ndarray, np.ndarray]:
        owed = gradient + device.memory.get("error", np.float32(0))
        places, values = quantise.largest_quantised(owed, int(device.feedback), self._bits)
        if self._error_feedback:
            owed[places] -= values
            device.memory["error"] = owed
        symbols = np.zeros(self.resources(len(gradient)), np.complex64)
        own = symbols[device.slot :: device.senders]
        if len(places):
            own[:] = np.exp(2j * np.pi * device.rng.random(len(own))) * np.sqrt(
                len(symbols) / len(own)
            )
        return symbols, np.concatenate([[len(places)], places, values])

    def decode(self, frames: Sequence[Observation], block: Block) -> Estimate:
        channels = [frame.channel for frame in frames if frame.channel]
        available, lost = self._capacity_bits(block, channels, 1.0), {}
        gradients = np.zeros((len(block.devices), block.entries), np.float32)
        for row, (device, header) in enumerate(zip(block.devices, block.headers, strict=True)):
            count = int(header[0])
            if quantise.message_bits(block.entries, count, self._bits) > available[row] * (
                1 + 1e-6
            ):
                lost[device] = "its channel had less capacity than the sounding showed"
            else:
                gradients[row, header[1 : 1 + count].astype(np.intp)] = header[1 + count :][:count]
        shares = block.shares * [device not in lost for device in block.devices]
        return Estimate(
            (shares / (shares.sum() or 1)).astype("f4") @ gradients, gradients, lost=lost
        )

    def side_bytes(self, block: Block) -> int:
        return 4 * len(block.devices)  # the headers stand for what the air carried

    def _capacity_bits(
        self, block: Block, channels: Sequence[ChannelState], power: float
    ) -> np.ndarray:
        """Of each device's resources. `channels` has one for each frame, or one for all."""
        total, frame = (
            self.resources(block.entries),
            self.config.frame.max_symbols * self.subcarriers,
        )
        bits = np.zeros(len(block.devices))
        step = frame if len(channels) > 1 else total
        for start, channel in zip(range(0, total, step), channels, strict=True):
            rates = quantise.capacity_bits(channel.h, channel.noise, power * block.senders)
            for row, slot in enumerate(block.slots):
                own = np.arange(
                    start + (slot - start) % block.senders, min(start + step, total), block.senders
                )
                bits[row] += rates[own % self.subcarriers, row].sum()
        return bits

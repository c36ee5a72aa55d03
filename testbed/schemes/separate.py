"""`scheme: separate`, the paper's: recover each device's gradient, and then take the mean.

A device sends x = √n · S P g / ‖g‖, one real entry a resource, with its own permutation P and sign
flips S. Its header is ‖g‖. Few devices are large on any one resource, and `receiver` finds them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from dsp import payload
from dsp.estimation import whiten
from dsp.nmse import sum_nmse
from dsp.robust import trimmed_mean
from dsp.seeds import stream
from receivers.side import SideInfo
from testbed.config import Config
from testbed.schemes.receiver import Adviser, LoadedReceiver
from testbed.schemes.scheme import Block, Device, Estimate, Observation, Scheme
from testbed.setup.framing import draw_scrambling, frame_format

_TRIM = 0.2


class Separate(Scheme):
    """Every device on every resource, told apart by the antennas.

    rule: how the server averages each entry. trim: the weight that `trimmed` drops at either end.
    keep: the share of the entries that a device sends in a round, in a fixed rotation and scaled
        by 1/keep. For the mean the devices are spread over the rotation, so that every entry hears
        from some of them. A robust rule needs them all on the same entries.
    """

    config_keys = (*Scheme.config_keys, "receiver")
    thread_safe = True

    def __init__(
        self,
        rule: Literal["mean", "median", "trimmed"] = "mean",
        trim: Annotated[float, Field(ge=0, le=0.5)] | None = None,
        keep: Annotated[float, Field(ge=1e-4, le=1)] = 1.0,
    ) -> None:
        self._rule, self._trim, self._keep = rule, trim, keep

    def check(self, config: Config) -> None:
        if self._trim is not None and self._rule != "trimmed":
            raise ValueError(
                f"the rule {self._rule} has no use for options.trim; set rule: trimmed"
            )

    def memory_bytes(self, config: Config, size: int) -> tuple[float, float]:
        entries = min(size, config.frame.max_symbols * frame_format(config).ofdm.used)
        copies = LoadedReceiver(config).part.declared("working_copies", 0)
        spread_out = 3 * size * (self._keep < 1)  # the entries that were sent, among zeros
        return 4 * config.devices_per_round * (copies * entries + spread_out), 0

    def warm_up(self) -> None:
        self._receiver = LoadedReceiver(self.config)
        self._receiver.warm_up()
        self._adviser = Adviser(self._receiver.part)

    def resources(self, entries: int) -> int:
        return math.ceil(round(self._keep * entries, 6))

    def encode(self, gradient: np.ndarray, device: Device) -> tuple[np.ndarray, np.ndarray]:
        if self._keep < 1:
            gradient = gradient[self._places(device.round, device.id, len(gradient))]
        scrambling = self._scrambling((device.id,), len(gradient))
        norm = payload.norms(gradient[None])
        return scrambling.apply(payload.normalise(gradient[None], norm))[0], norm

    def decode(self, frames: Sequence[Observation], block: Block) -> Estimate:
        (frame,) = frames
        assert frame.channel
        y, h, noise_var = whiten(frame.y, frame.channel)
        count = self.resources(block.entries)
        side = SideInfo(
            scrambling=self._scrambling(range(self.config.devices), count).rows(block.devices),
            norms=block.headers[:, 0],
            batch_sizes=np.array(block.batch_sizes),
            layers=self.layers if self._keep == 1 else (),  # a part of a layer has no structure
            start=block.start,
            channel_error=float(frame.channel.error.mean()) / noise_var if noise_var else 0.0,
            shares=block.shares,
        )
        found = self._receiver(y, h, noise_var, side)
        dense = self._receiver.part.declared("dense")
        support = [] if dense else _support_counts(found.x, count)
        unit, mean = side.to_gradients(found.x), found.mean
        if mean is None or self._rule != "mean":
            mean = self._mean(unit, side.norms, block)
        notes = self._adviser.watch(block.round, h, noise_var, side, unit, found.error)
        estimate = Estimate(mean, unit, side.norms, support, notes=notes, device_nmse=found.error)
        if self._keep < 1:
            return self._in_place(estimate, block)
        if found.error is None and (expected := self._receiver.part.declared("expected_error")):
            assumed = frame.channel.noise + frame.channel.error
            excess = np.mean(frame.data_noise / assumed) if assumed.all() else 1.0
            return replace(
                estimate, device_nmse=expected(y, h, noise_var, found.x, excess * noise_var)
            )
        return estimate

    def estimate_nmse(
        self, frames: Sequence[Observation], block: Block, estimate: Estimate
    ) -> float | None:
        """A device's error is a loss of gain, which adds up over like gradients, and noise."""
        error, unit = estimate.device_nmse, estimate.gradients
        if error is None or unit is None or self._rule != "mean":
            return None
        power = np.einsum("kn,kn->k", unit, unit) / block.entries  # gain² + noise
        loss = np.clip((1 + error - power) / 2, -np.sqrt(error), np.sqrt(error))  # 1 - gain
        wanted = block.shares * estimate.norms
        noise, received = wanted**2 @ (error - loss**2), np.square(estimate.mean, dtype=float).sum()
        return sum_nmse(wanted, wanted * (1 - loss), noise, received)

    @cached_property
    def _scrambling(self) -> Callable[[Sequence[int], int], payload.Scrambling]:
        """Of (ids, entries). Blocks of equal length share one, which bounds their memory."""
        return cache(partial(draw_scrambling, self.config.frame, self.config.seed))

    def _mean(self, unit: np.ndarray, norms: np.ndarray, block: Block) -> np.ndarray:
        if self._rule != "mean":
            return self._by_rule(payload.rescale(unit, norms), block)
        # Undoing each device's scale is folded into its share, which saves a pass over the frame.
        return (block.shares * norms / np.sqrt(unit.shape[1])).astype(np.float32) @ unit

    def _by_rule(self, gradients: np.ndarray, block: Block) -> np.ndarray:
        if self._rule == "mean":
            return block.shares.astype(np.float32) @ gradients
        trim = 0.5 if self._rule == "median" else _TRIM if self._trim is None else self._trim
        return trimmed_mean(gradients, block.shares, trim)

    def _places(self, round: int, device: int, entries: int) -> np.ndarray:
        """The entries of a block whose turn it is on this device."""
        count = self.resources(entries)
        first = (round - 1) * count
        if self._rule == "mean":
            first += device * entries // self.config.devices
        return _rotation(self.config.seed, entries)[(first + np.arange(count)) % entries]

    def _in_place(self, sent: Estimate, block: Block) -> Estimate:
        """The entries that were sent, among zeros, at the scale that is right on average."""
        assert sent.gradients is not None
        assert sent.norms is not None
        scale = block.entries / self.resources(block.entries)
        gradients = np.zeros((len(block.devices), block.entries), np.float32)
        parts = payload.rescale(sent.gradients, scale * sent.norms)
        for gradient, device, part in zip(gradients, block.devices, parts, strict=True):
            gradient[self._places(block.round, device, block.entries)] = part
        if self._rule == "mean":
            mean = block.shares.astype(np.float32) @ gradients
        else:
            mean = np.zeros(block.entries, np.float32)
            mean[self._places(block.round, 0, block.entries)] = scale * sent.mean
        return replace(sent, mean=mean, gradients=gradients, norms=None, device_nmse=None)


@lru_cache(maxsize=2)
def _rotation(seed: int, entries: int) -> np.ndarray:
    """The order in which the entries of a block have their turn under `keep`."""
    return stream(seed, "rotation").permutation(entries)


def _support_counts(x: np.ndarray, entries: int) -> list[int]:
    active = (x != 0).view(np.uint8).sum(axis=2, dtype=np.uint16)
    return np.bincount(active.ravel()[:entries]).tolist()

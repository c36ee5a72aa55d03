"""`scheme: separate`, the paper's: recover each device's gradient, and then take the mean.

A device sends x = √n · S P g / ‖g‖, one real entry a resource, with its own permutation P and sign
flips S. Its header is ‖g‖. Few devices are large on any one resource, and `receiver` finds them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

import receivers
from dsp import payload
from dsp.estimation import whiten
from dsp.robust import trimmed_mean
from dsp.seeds import stream
from receivers.side import Layer
from testbed.config import Config
from testbed.errors import InputError, RunError
from testbed.schemes.advice import Adviser
from testbed.schemes.scheme import Block, Device, Estimate, Observation, Scheme
from testbed.setup.framing import Framing
from testbed.setup.plugins import blamed_on, load_plugin

_TRIM = 0.2
_DENSE = ("lmmse", "mrc", "lowrank")  # these never set a device to zero, so they have no support


class Separate(Scheme):
    """Every device on every resource, told apart by the antennas.

    rule: how the server averages each entry. trim: the weight that `trimmed` drops at either end.
    keep: the share of the entries that a device sends in a round, in a fixed rotation and scaled
        by 1/keep. For the mean the devices are spread over the rotation, so that every entry hears
        from some of them. A robust rule needs them all on the same entries.
    """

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
        if self._keep < 1 and config.receiver == "perfect":
            raise ValueError(
                "receiver: perfect sends nothing, so options.keep saves nothing; remove it"
            )

    def attach(self, config: Config, size: int, layers: Sequence[Layer]) -> None:
        super().attach(config, size, layers)
        self._everyone = Framing(config, range(config.devices))
        self._own: dict[int, Framing] = {}  # so that a node draws no other node's permutations
        self._rotation = cache(lambda entries: stream(config.seed, "rotation").permutation(entries))

    def resources(self, entries: int) -> int:
        return math.ceil(round(self._keep * entries, 6))

    def encode(self, gradient: np.ndarray, device: Device) -> tuple[np.ndarray, np.ndarray]:
        if self._keep < 1:
            gradient = gradient[self._places(device.round, device.id, len(gradient))]
        if device.id not in self._own:
            self._own[device.id] = Framing(self.config, [device.id])
        scrambling = self._own[device.id].scrambling(len(gradient), [device.id])
        norm = payload.norms(gradient[None])
        return scrambling.apply(payload.normalise(gradient[None], norm))[0], norm

    def decode(self, frames: Sequence[Observation], block: Block) -> Estimate:
        (frame,) = frames
        assert frame.channel
        y, h, noise_var = whiten(frame.y, frame.channel)
        count = self.resources(block.entries)
        side = receivers.SideInfo(
            scrambling=self._everyone.scrambling(count, block.devices),
            norms=block.headers[:, 0],
            batch_sizes=np.array(block.batch_sizes),
            layers=self.layers if self._keep == 1 else (),  # a part of a layer has no structure
            start=block.start,
            channel_error=float(frame.channel.error.mean()) / noise_var if noise_var else 0.0,
        )
        x, mean, own_error = self._separate(y, h, noise_var, side, block.shares)
        support = [] if self.config.receiver in _DENSE else _support_counts(x, count)
        unit = side.to_gradients(x)
        if mean is None or self._rule != "mean":
            mean = self._mean(unit, side.norms, block)
        notes = self._adviser.watch(block.round, h, noise_var, side, unit, own_error)
        estimate = Estimate(mean, unit, side.norms, support, notes=notes)
        return estimate if self._keep == 1 else self._in_place(estimate, block)

    def error_free(self, truth: Sequence[np.ndarray], block: Block) -> Estimate:
        """`receiver: perfect`: the server's rule on each device's true block."""
        gradients = np.stack(truth)
        norms = payload.norms(gradients)
        return Estimate(self._mean(payload.normalise(gradients, norms), norms, block))

    def _mean(self, unit: np.ndarray, norms: np.ndarray, block: Block) -> np.ndarray:
        if self._rule != "mean":
            trim = 0.5 if self._rule == "median" else _TRIM if self._trim is None else self._trim
            return trimmed_mean(payload.rescale(unit, norms), block.shares, trim)
        # Undoing each device's scale is folded into its share, which saves a pass over the frame.
        return (block.shares * norms / np.sqrt(unit.shape[1])).astype(np.float32) @ unit

    def _places(self, round: int, device: int, entries: int) -> np.ndarray:
        """The entries of a block whose turn it is on this device."""
        count = self.resources(entries)
        first = (round - 1) * count
        if self._rule == "mean":
            first += device * entries // self.config.devices
        return self._rotation(entries)[(first + np.arange(count)) % entries]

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
        return replace(sent, mean=mean, gradients=gradients, norms=None)

    def _separate(
        self,
        y: np.ndarray,
        h: np.ndarray,
        noise_var: float,
        side: receivers.SideInfo,
        shares: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
        """The symbols; and from `lowrank`, a better mean than theirs and each device's error."""
        name, shape = self.config.receiver, (*y.shape[:2], h.shape[2])
        mean = own_error = None
        with blamed_on("receiver", name):
            if name == "lowrank":
                found = receivers.lowrank_mean(y, h, noise_var, side, shares)
                x, mean, own_error = found.x, found.mean, found.error
            else:
                x = np.asarray(self._receiver(y, h, noise_var, side))
        if x.shape != shape or x.dtype.kind not in "fiu":
            raise InputError(
                f"the receiver {name} returned {x.dtype} of shape {x.shape}; it must return "
                f"real (symbols, subcarriers, devices), here {shape}"
            )
        if not np.isfinite(x).all():
            raise RunError(
                f"the receiver {name} returned NaN or infinite symbols, which would ruin "
                "the model; look for a division by zero in it"
            )
        return x, mean, own_error

    def load_receiver(self, name: str) -> None:
        """On the server: find the receiver."""
        self._adviser = Adviser(name)
        self._receiver: Callable[..., np.ndarray]
        if ":" in name:
            self._receiver = load_plugin(name, "receiver", ("y", "h", "noise_var", "side"))
        elif name not in ("lowrank", "perfect"):
            plain = getattr(receivers, name)
            self._receiver = lambda y, h, noise_var, side: plain(y, h, noise_var)

    def warm_up(self) -> None:
        """On the server: compile or load the receiver's kernel now, and not in the first round."""
        if self.config.receiver in ("cs", "cs_paper", "lmmse", "mrc"):
            one = np.ones((1, 1, 1), np.complex64)
            getattr(receivers, self.config.receiver)(one, one, 1.0)


def _support_counts(x: np.ndarray, entries: int) -> list[int]:
    active = (x != 0).view(np.uint8).sum(axis=2, dtype=np.uint16)
    return np.bincount(active.ravel()[:entries]).tolist()

"""`scheme: separate`, the paper's: recover each device's gradient, and then take the mean.

A device sends x = √n · S P g / ‖g‖, one real entry a resource, with its own permutation P and sign
flips S. Its header is ‖g‖. Few devices are large on any one resource, and `receiver` finds them.
"""

from collections.abc import Callable, Sequence

import numpy as np

import receivers
from dsp import payload
from dsp.estimation import whiten
from receivers.side import Layer
from testbed.config import Config
from testbed.errors import InputError, RunError
from testbed.schemes.scheme import Block, Device, Estimate, Observation, Scheme
from testbed.setup.framing import Framing
from testbed.setup.plugins import blamed_on, load_plugin

_DENSE = ("lmmse", "mrc", "lowrank")  # these never set a device to zero, so they have no support


class Separate(Scheme):
    """Every device on every resource, told apart by the antennas."""

    def attach(self, config: Config, size: int, layers: Sequence[Layer]) -> None:
        super().attach(config, size, layers)
        self._everyone = Framing(config, range(config.devices))
        self._own: dict[int, Framing] = {}  # so that a node draws no other node's permutations

    def resources(self, entries: int) -> int:
        return entries

    def encode(self, gradient: np.ndarray, device: Device) -> tuple[np.ndarray, np.ndarray]:
        if device.id not in self._own:
            self._own[device.id] = Framing(self.config, [device.id])
        scrambling = self._own[device.id].scrambling(len(gradient), [device.id])
        norm = payload.norms(gradient[None])
        return scrambling.apply(payload.normalise(gradient[None], norm))[0], norm

    def decode(self, frames: Sequence[Observation], block: Block) -> Estimate:
        (frame,) = frames
        assert frame.channel
        y, h, noise_var = whiten(frame.y, frame.channel)
        side = receivers.SideInfo(
            scrambling=self._everyone.scrambling(block.entries, block.devices),
            norms=block.headers[:, 0],
            batch_sizes=np.array(block.batch_sizes),
            layers=self.layers,
            start=block.start,
            channel_error=float(frame.channel.error.mean()) / noise_var if noise_var else 0.0,
        )
        x = self._separate(y, h, noise_var, side)
        support = [] if self.config.receiver in _DENSE else _support_counts(x, block.entries)
        unit = side.to_gradients(x)
        return Estimate(self._mean(unit, side.norms, block), unit, side.norms, support)

    def error_free(self, truth: Sequence[np.ndarray], block: Block) -> Estimate:
        """`receiver: perfect`: the server's rule on each device's true block."""
        gradients = np.stack(truth)
        norms = payload.norms(gradients)
        return Estimate(self._mean(payload.normalise(gradients, norms), norms, block))

    def _mean(self, unit: np.ndarray, norms: np.ndarray, block: Block) -> np.ndarray:
        # Undoing each device's scale is folded into its share, which saves a pass over the frame.
        return (block.shares * norms / np.sqrt(block.entries)).astype(np.float32) @ unit

    def _separate(
        self, y: np.ndarray, h: np.ndarray, noise_var: float, side: receivers.SideInfo
    ) -> np.ndarray:
        name, shape = self.config.receiver, (*y.shape[:2], h.shape[2])
        with blamed_on("receiver", name):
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
        return x

    def load_receiver(self, name: str) -> None:
        """On the server: find the receiver."""
        self._receiver: Callable[..., np.ndarray]
        if ":" in name:
            self._receiver = load_plugin(name, "receiver", ("y", "h", "noise_var", "side"))
        elif name == "lowrank":
            self._receiver = receivers.lowrank
        elif name != "perfect":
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

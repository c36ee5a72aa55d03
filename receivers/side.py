"""A receiver's interface: the checks on `(y, h, noise_var)`, side information, and its result."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np

from dsp.payload import Scrambling, from_resources, to_grid

UPLOAD = "upload:"  # begins the names of the layers that an algorithm sends after the model's


@dataclass(frozen=True)
class Layer:
    """Where one weight tensor, and its bias if it has one, lie in the flat gradient."""

    name: str
    kind: Literal["dense", "conv", "other"]
    shape: tuple[int, ...]  # outputs first, stored row by row
    start: int
    bias_start: int | None = None  # shape[0] entries


@dataclass(frozen=True)
class SideInfo:
    """One frame's side knowledge. Arrays have a row for each device, in the order of h's columns.

    The frame carries entries `start` to `start + entries` of each device's flat gradient, scaled
    to unit mean power and then scrambled. A model that fits in one frame has `start == 0`.
    """

    scrambling: Scrambling
    norms: np.ndarray  # of the entries in this frame, before scaling; 0 means all symbols are 0
    batch_sizes: np.ndarray  # samples behind each gradient, over all local steps; 0 if unknown
    layers: tuple[Layer, ...]  # of the whole model; empty if unknown
    start: int = 0
    channel_error: float = 0.0  # share of noise_var, 0 to 1, that stands for the error in h
    shares: np.ndarray | None = None  # each device's weight in the mean; they add up to 1

    @property
    def entries(self) -> int:
        """How many gradient entries the frame carries. Resources after them are empty."""
        return self.scrambling.order.shape[1]

    def check(self, symbols: int, subcarriers: int, devices: int) -> None:
        """Raise a ValueError unless this describes a frame of that shape."""
        rows = len(self.scrambling.order), len(self.norms), len(self.batch_sizes)
        if set(rows) != {devices}:
            raise ValueError(
                f"side has {rows[0]} scramblings, {rows[1]} norms and {rows[2]} batch sizes; "
                f"it needs one of each for the {devices} devices in h"
            )
        if self.entries > symbols * subcarriers:
            raise ValueError(
                f"side has {self.entries} entries, more than the {symbols} symbols of "
                f"{subcarriers} subcarriers in y can carry; pass the whole frame"
            )
        if not 0 <= self.channel_error <= 1 + 1e-6:
            raise ValueError(
                f"side.channel_error is {self.channel_error}; give a share of noise_var, 0 to 1"
            )

    def to_gradients(self, x: np.ndarray) -> np.ndarray:
        """(symbols, subcarriers, devices) to unit-power (devices, entries) in gradient order."""
        return self.scrambling.undo(from_resources(x, self.entries))

    def to_symbols(self, gradients: np.ndarray, subcarriers: int) -> np.ndarray:
        """The inverse of `to_gradients`."""
        return to_grid(self.scrambling.apply(gradients), subcarriers).transpose(1, 2, 0)


@dataclass(frozen=True)
class Recovery:
    """What a receiver may return in place of the bare symbols.

    x: real (symbols, subcarriers, devices), each device's symbols at unit mean power.
    mean: real (entries,), its own estimate of Σₖ shareₖ · gradientₖ, in the gradient's order and at
        the gradients' scale. By default the server takes the weighted mean of `x`.
    error: (devices,), the error variance that it expects in each device's symbols, which is their
        NMSE. The run reports it as its estimated NMSE, and warns if it is large.
    """

    x: np.ndarray
    mean: np.ndarray | None = None
    error: np.ndarray | None = None


Receiver = Callable[[np.ndarray, np.ndarray, float, SideInfo], np.ndarray | Recovery]
"""`receiver(y, h, noise_var, side)`, called once a frame.

y: complex (symbols, subcarriers, antennas). h: complex (subcarriers, antennas, devices).
noise_var: complex noise power per antenna. `side` may be left out.
Returns real (symbols, subcarriers, devices), or a `Recovery`.
"""

F = TypeVar("F")


def declares(**attributes: Any) -> Callable[[F], F]:
    """Set the attributes by which a receiver describes itself to a run. All are optional.

    dense: it never sets a device's symbol to exactly zero, so it has no support to count.
    power_range: (low, high) of the recovered symbols' mean power, within which it is working.
    max_devices_per_antenna: from this many on, it may be worse than guessing zero.
    working_copies: how many more copies of a frame's symbols it allocates than a linear receiver.
    compiled: it takes no `side`, and is to be called once before the first round, to compile.
    exploits_layers: it lives on the rank of weight matrices, so `lowrank` is no remedy for it.
    expected_error: a function as in `receivers.errors`, in place of a `Recovery` with `error`.
    """

    def mark(receiver: F) -> F:
        vars(receiver).update(attributes)
        return receiver

    return mark


def checked(y: np.ndarray, h: np.ndarray, noise_var: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The arguments as contiguous, finite complex64 arrays and a float, or a ValueError."""
    y, h, noise_var = shaped(y, h, noise_var)
    check_finite(y, h)
    return y, h, noise_var


def shaped(y: np.ndarray, h: np.ndarray, noise_var: float) -> tuple[np.ndarray, np.ndarray, float]:
    """`checked` without reading the entries, for kernels that notice bad ones as they go."""
    y, h = np.ascontiguousarray(y, np.complex64), np.ascontiguousarray(h, np.complex64)
    if y.ndim != 3 or h.ndim != 3 or y.shape[1:] != h.shape[:2]:
        raise ValueError(
            f"y has shape {y.shape} and h {h.shape}; they must be "
            "(symbols, subcarriers, antennas) and (subcarriers, antennas, devices)"
        )
    power = np.asarray(noise_var)
    if power.ndim or power.dtype.kind not in "fiu":
        raise ValueError(
            f"noise_var is {noise_var!r}; it must be one real number (if the antennas' noise "
            "differs, scale y and h so that it does not)"
        )
    if not 0 <= power < math.inf:
        raise ValueError(f"noise_var is {noise_var}; it must be a finite power, 0 or more")
    return y, h, float(power)


def check_finite(y: np.ndarray, h: np.ndarray) -> None:
    """A ValueError if one of these complex64 arrays holds NaN or infinity."""
    for name, values in ("y", y), ("h", h):
        if not np.isfinite(values.view(np.float32)).all():
            raise ValueError(f"{name} holds NaN or infinity; every entry must be finite")

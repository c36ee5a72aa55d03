"""What a scheme is: both ends of the uplink, and what each end knows.

A gradient is cut into blocks, and for each block:

    device.announce -> server.silent_devices -> server.answer
        -> device.encode -> the link -> server.decode

A resource is one subcarrier of one OFDM symbol. A device's symbols fill the resources in order, so
symbol i lies on subcarrier `i % subcarriers`.
"""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import model_validator

from dsp.estimation import ChannelState
from dsp.seeds import stream
from receivers.side import UPLOAD, Layer
from testbed.config import Config
from testbed.net.messages import Arrays, Count, Cue, Devices
from testbed.net.wire import PreciseRows, Record
from testbed.setup.framing import frame_format

Pilots = Literal["each", "shared", "none"]
ComparedOptions = Mapping[str, Sequence[Any]]
EFFECTIVE_WEIGHTS = "effective_weights"
"""In `Answer.kept`: the factor by which each device's gradient will be scaled in the mean."""
ERROR = "error"
"""In `device.memory`: what error feedback has yet to send."""
_BY_DEVICE = (
    *("devices", "weights", "batch_sizes", "slots", "announced", "feedback", "headers"),
    "mean_gains",
)


@dataclass(frozen=True)
class AnnouncingDevice:
    """What a device knows of one block in `announce`, before the server has answered."""

    id: int
    round: int
    start: int  # of the block in the flat gradient
    seed: int
    memory: Arrays
    """What `announce` and `encode` have left here for this block. It is part of the checkpoint."""

    @cached_property
    def rng(self) -> np.random.Generator:
        """A generator of its own for this round and block, which follows the run's seed."""
        return stream(self.seed, "scheme", self.id, self.round, self.start)

    def __getattr__(self, name: str) -> Any:
        if name in Device.__dataclass_fields__:
            raise AttributeError(
                f"device.{name} is not known yet in `announce`, which comes before the server's "
                "answer; use it in `encode`"
            )
        return super().__getattribute__(name)


@dataclass(frozen=True)
class Device(AnnouncingDevice):
    """All that a device knows of one block in `encode`."""

    announced: np.ndarray  # what it announced for this block
    share: float  # its weight in the mean; those of all senders add up to 1
    slot: int  # its place among the senders, for a scheme that gives each resources of its own
    senders: int
    feedback: Any  # its row of the server's answer


class Block(Record):
    """All that the server knows of one block. Lists and arrays have a row for each device."""

    round: Count
    start: Count  # in the flat gradient
    entries: Count
    devices: Devices
    weights: list[float]
    batch_sizes: list[Count]  # 0 if unknown
    slots: list[Count]
    senders: Count  # how many were told to send
    total_weight: float  # of all of those
    announced: PreciseRows
    headers: PreciseRows
    feedback: np.ndarray | None = None
    kept: Arrays = {}
    sounded_at: Count = 0  # the sample at which the round's sounding was found

    @model_validator(mode="after")
    def _one_for_each_device(self) -> Self:
        columns = [getattr(self, name, None) for name in _BY_DEVICE]
        if len({len(column) for column in columns if column is not None}) > 1:
            raise ValueError("every device needs one row")
        return self

    def unsent(self, **long_run: Any) -> "Block":
        """The block as the scheme sees it before anything is sent: `headers` raises an error.

        long_run: `mean_gains`, each device's mean |h|², and `mean_noise`, if the scheme uses them.
        """
        view = self.model_copy(update=long_run)
        del vars(view)["headers"]
        return view

    def __getattr__(self, name: str) -> Any:
        if name == "headers":
            raise AttributeError(
                "block.headers is not known before the devices have sent; use it in `decode`, or "
                "have them `announce` those numbers"
            )
        if name in ("mean_gains", "mean_noise"):
            raise AttributeError(
                f"block.{name} is known in `silent_devices` and `answer` of a scheme that sets "
                "uses_mean_gains = True; for `decode`, put it in the Answer's `kept`"
            )
        return super().__getattr__(name)  # type: ignore[misc]

    @property
    def shares(self) -> np.ndarray:
        """Each device's weight in the mean of these devices."""
        return np.array(self.weights) / (sum(self.weights) or 1.0)

    @property
    def arrived_share(self) -> float:
        """The sum of their `Device.share`: below 1 if some that were told to send were lost."""
        return sum(self.weights) / self.total_weight if sum(self.weights) else 1.0

    def cue(self, devices: Sequence[int]) -> Cue:
        """What these devices are told before they encode."""
        own = self.only(devices)
        shares = [weight / (self.total_weight or 1.0) for weight in own.weights]
        told = {"slots": own.slots, "senders": self.senders, "feedback": own.feedback}
        return Cue(devices=own.devices, shares=shares, **told)

    def only(self, devices: Iterable[int]) -> "Block":
        """The same block with fewer devices."""
        wanted = set(devices)
        rows = [row for row, device in enumerate(self.devices) if device in wanted]
        if len(rows) == len(self.devices):
            return self
        columns = {name: c for name in _BY_DEVICE if (c := getattr(self, name, None)) is not None}
        return self.model_copy(
            update={
                name: [column[row] for row in rows] if isinstance(column, list) else column[rows]
                for name, column in columns.items()
            }
        )


class Answer(NamedTuple):
    """What the server settles before a block is sent."""

    feedback: np.ndarray | None = None  # (devices, ...): each device is told its row
    kept: Mapping[str, ArrayLike] = {}  # stays with the server, and is recorded for replay


@dataclass(frozen=True)
class Observation:
    """One frame's data, y = Σₖ hₖxₖ + z on each resource, and what its pilots showed."""

    y: np.ndarray  # complex (symbols, subcarriers, antennas)
    channel: ChannelState | None  # None without pilots; of the devices' sum with shared ones
    tag_noise: np.ndarray | None = None  # (antennas,), on radios: noise and distortion in the tag

    @property
    def h(self) -> np.ndarray:
        """complex (subcarriers, antennas, devices). Shared pilots show one column, Σₖ hₖ."""
        if self.channel is None:
            raise ValueError('a frame without pilots shows no channel; set pilots = "each"')
        return self.channel.h

    @property
    def data_noise(self) -> np.ndarray:
        """(antennas,): the power of all that disturbs the data, with the error of the channel."""
        assert self.channel
        noise = self.channel.noise
        return self.channel.error + (
            noise if self.tag_noise is None else np.fmax(noise, self.tag_noise)
        )


@dataclass(frozen=True)
class Estimate:
    """What the server made of a block."""

    mean: np.ndarray  # real (entries,): Σₖ shareₖ · gradientₖ
    gradients: np.ndarray | None = None  # (devices, entries), if the scheme tells them apart
    norms: np.ndarray | None = None  # if given, `gradients` are at unit mean power, not at these
    support_counts: Sequence[int] = ()  # resources on which 0, 1, 2, ... devices were found
    lost: Mapping[int, str] = field(default_factory=dict)  # device -> why it is not in the mean
    notes: Sequence[str] = ()  # sentences for the run's log
    device_nmse: np.ndarray | None = None  # (devices,): the NMSE that it expects in `gradients`


class Scheme:
    """Subclass this, and write `resources`, `encode` and `decode`.

    The key `options` gives the constructor's arguments. Each device and the server have an
    instance of their own, so whatever passes between them goes through the air, a header or the
    feedback. A device may spend a mean power of 1 on each resource of a round.
    """

    pilots: Pilots = "each"
    """What a frame carries for the server's channel estimate."""
    sounding = False
    """Whether `answer` needs every device's channel, from a sounding before the round's data."""
    channel_at_devices = False
    """Whether devices precode by their channel's phase. It takes a sounding and a shared clock."""
    uses_mean_gains = False
    """Whether it reads `block.mean_gains`. On radios that takes a sounding in every round."""
    whole_gradient = False
    """Whether the gradient is one block, of as many frames as it takes. Else a block is a frame."""
    by_segment = False
    """Whether, under `whole_gradient`, what an algorithm uploads after it is a second block."""
    budget_on_average = False
    """Whether the power budget holds over the fading only, so that one round may pass it."""
    ideal_code = False
    """Whether a header [n, n rising places, n values] stands for a codeword on the air. It is then
    no side information, as long as the frames have the capacity for it."""
    compared_options: ComparedOptions = {}
    """For some options, the value that a comparison uses, and then others for `--tune` to try. A
    subclass with a constructor of its own does not inherit them."""
    idealised = ""
    """What the scheme assumes rather than does. Every result names it as simulated."""
    config_keys: tuple[str, ...] = ("frame.permute", "frame.sign_flips")
    """The optional keys that it reads. Setting one that it does not read gives a warning."""
    shared_keys: tuple[str, ...] = ()
    """Further keys that its devices read, on which every host must agree with the server."""
    thread_safe = False
    """Whether the model link may send several blocks at once, on threads and in any order, while
    `decode` takes earlier ones in order. A subclass does not inherit this."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.thread_safe = vars(cls).get("thread_safe", False)
        if "__init__" in vars(cls):
            cls.compared_options = vars(cls).get("compared_options", {})
        if vars(cls).keys() & {"answer", "encode", "decode"} and "estimate_nmse" not in vars(cls):
            cls.estimate_nmse = Scheme.estimate_nmse  # type: ignore[method-assign]

    @property
    def needs_sounding(self) -> bool:
        """Whether the channel is sounded before the round's data."""
        return self.sounding or self.channel_at_devices

    @property
    def announces(self) -> bool:
        """Whether the scheme has an `announce` of its own."""
        return type(self).announce is not Scheme.announce

    def check(self, config: Config) -> None:
        """Called first. Raise a ValueError with the cause if the scheme cannot run as set up."""

    def attach(self, config: Config, size: int, layers: Sequence[Layer]) -> None:
        """Called once, before the first round: a gradient has `size` entries, in these layers."""
        self.config, self.size, self.layers = config, size, tuple(layers)
        self.subcarriers = frame_format(config).ofdm.used

    def warm_up(self) -> None:
        """Called once on the server's instance, after `attach`: load what only `decode` needs."""

    def memory_bytes(self, config: Config, size: int) -> tuple[float, float]:
        """For the memory estimate: (extra bytes at the server, bytes that each device keeps)."""
        return 0, 0

    def shared_rng(self, at: AnnouncingDevice | Block) -> np.random.Generator:
        """A generator that gives the same draws on every device and on the server.

        `at` is the `device` or the `block` at hand. Each round and block has draws of its own.
        """
        return stream(self.config.seed, "scheme, both ends", at.round, at.start)

    def resources(self, entries: int) -> int:
        """How many resources a block of that many entries takes."""
        raise NotImplementedError

    def announce(
        self, gradient: np.ndarray, device: AnnouncingDevice
    ) -> Sequence[float] | np.ndarray:
        """On a device: a few numbers that the server needs before anything is sent."""
        return ()

    def silent_devices(self, block: Block, channel: ChannelState | None) -> Iterable[int]:
        """On the server: the ids of those that are not to send this block, or {id: the reason}.

        `answer`, the shares, the mean and its score then go on as if only the others were there.
        """
        return ()

    def answer(self, block: Block, channel: ChannelState | None) -> Answer:
        """On the server: from `block.announced` and the sounding to what each device is told.

        By default a device that needs its channel is told the estimate, (subcarriers, antennas).
        """
        if self.channel_at_devices and channel:
            return Answer(channel.h.transpose(2, 0, 1))
        return Answer()

    def encode(self, gradient: np.ndarray, device: Device) -> tuple[np.ndarray, Any]:
        """On a device: float32 (entries,) to (resources,) symbols and a header of a few numbers."""
        raise NotImplementedError

    def pilot_amplitudes(self, feedback: np.ndarray) -> np.ndarray | None:
        """From rows of feedback, the amplitude (up to 1) at which each sends a shared pilot."""
        return None

    def resend(self, gradient: np.ndarray, device: AnnouncingDevice) -> None:
        """On a device whose block did not reach the mean: keep `gradient` for a later round.

        `device.memory` is as it was before `encode`.
        """

    def decode(self, frames: Sequence[Observation], block: Block) -> Estimate | np.ndarray:
        """On the server: the block's weighted mean. `block` has the devices that arrived."""
        raise NotImplementedError

    def estimate_nmse(
        self, frames: Sequence[Observation], block: Block, estimate: Estimate
    ) -> float | None:
        """On the server: the linear NMSE that it expects in `estimate.mean`, or None if unknown.

        These frames have each device's channel if their pilots or the sounding show it. A subclass
        with an `answer`, `encode` or `decode` of its own does not inherit this.
        """
        return None

    def state(self) -> Arrays:
        """What the server's end carries from round to round, for the checkpoint."""
        return {}

    def restore(self, state: Arrays) -> None:
        """Go on from what `state` gave."""

    def needs(self) -> list[str]:
        """What the scheme asks of a system, in words."""
        pilots = {"each": "pilots for each device", "shared": "one pilot for all", "none": ""}
        found = [
            pilots[self.pilots],
            "a sounding" * self.needs_sounding,
            "each device's mean gain" * self.uses_mean_gains,
            "the channel at the devices" * self.channel_at_devices,
            "a shared clock" * self.channel_at_devices,
            self.idealised,
        ]
        return [need for need in found if need]

    def blocks(self) -> list[tuple[int, int]]:
        """(start, entries) of each block: the whole gradient, or as much as fits in a frame."""
        if self.whole_gradient:
            parts = segments(self.size, self.layers if self.by_segment else ())
            return [(start, stop - start) for start, stop in parts]
        capacity = self.config.frame.max_symbols * self.subcarriers
        step = max(1, bisect_right(range(1, self.size + 1), capacity, key=self.resources))
        return [
            (at, min(step, stop - at))
            for start, stop in segments(self.size, self.layers)
            for at in range(start, stop, step)
        ]


def with_error(gradient: np.ndarray, device: AnnouncingDevice) -> np.ndarray:
    """A new array: the gradient, plus the error feedback that the device keeps as `error`."""
    return gradient + device.memory.get(ERROR, np.float32(0))


def segments(size: int, layers: Sequence[Layer]) -> list[tuple[int, int]]:
    """(start, stop) of the model's update and, if there is any, of what else the algorithm uploads.

    The two have unrelated magnitudes, so they do not share a block and its power scaling.
    """
    uploads = [layer.start for layer in layers if layer.name.startswith(UPLOAD)]
    return list(pairwise([0, *uploads[:1], size]))

"""Everything that the processes say to each other. docs/architecture.md shows the order."""

from collections.abc import Iterable, Sequence
from typing import Annotated, Any, Literal, Self, cast

import numpy as np
from pydantic import AfterValidator, Field, JsonValue, model_validator

from dsp.sync import Correction, Kind
from testbed.net import wire
from testbed.net.wire import PreciseRows, Record, Rows, Streams, Taps


def _distinct(devices: list[int]) -> list[int]:
    if len(set(devices)) < len(devices):
        raise ValueError("a device is listed twice")
    return devices


Count = Annotated[int, Field(ge=0, lt=2**62)]
Devices = Annotated[list[Count], AfterValidator(_distinct)]
Text = Annotated[str, Field(max_length=10_000)]
Role = Literal["node", "air", "receiver"]
Arrays = dict[str, np.ndarray]
Json = dict[str, JsonValue]


class LayerPlace(Record):
    """A `receivers.Layer`."""

    name: str
    kind: Literal["dense", "conv", "other"]
    shape: tuple[Count, ...]
    start: Count
    bias_start: Count | None


class Manifest(Record):
    """All that the control plane tells the receiver about a frame. No entries means a sounding."""

    round: Count
    start: Count  # of the frame's entries in the flat gradient
    entries: Count
    devices: Devices
    norms: list[float]
    batch_sizes: list[Count]
    layers: list[LayerPlace]

    @model_validator(mode="after")
    def _one_for_each_device(self) -> Self:
        if not len(self.devices) == len(self.norms) == len(self.batch_sizes):
            raise ValueError("norms and batch sizes must have an item for each device")
        return self

    def only(self, devices: Iterable[int]) -> "Manifest":
        """The manifest of the same frame with fewer senders."""
        wanted = set(devices)
        rows = [row for row, device in enumerate(self.devices) if device in wanted]
        names = ("devices", "norms", "batch_sizes")
        return self.model_copy(update={n: [getattr(self, n)[row] for row in rows] for n in names})


class KnownChannel(Record):
    """The simulator's truth, which reaches the receiver under `csi: perfect` alone."""

    taps: Taps  # (taps, antennas, devices that sent)
    noise_power: float


class FrameRecord(Record):
    """One frame as it was received, with all that decoding needs."""

    manifest: Manifest
    # "time": (antennas, n) IQ samples. "subcarriers": the model link's observations,
    # (antennas, symbols * used subcarriers), pilots included unless the channel is known.
    domain: Literal["time", "subcarriers"]
    samples: Streams
    latest_start: Count = 0  # the frame starts at this sample or before
    known: KnownChannel | None = None


class Decoded(Record):
    """What the receiver made of a frame. Rows follow `devices`."""

    devices: Devices
    gradients: Rows  # (devices, entries), still at unit power, in gradient order
    power: list[float]  # received, per antenna
    noise: float
    support_counts: list[Count] = []
    snapshot: Arrays = {}
    seconds: dict[str, float] = {}


class StreamReport(Record):
    """Where a transmitter's sample count stood at about the moment of the message."""

    transmitter: Count
    epoch: str  # changes whenever the count may have slipped
    count: int
    uncertainty: Count


class Message(Record):
    """A reply carries the ticket of its request; any other is stale."""

    ticket: Count = 0
    notes: list[Text] = []  # for the run's log


class Hello(Message):
    """A process is ready for work."""

    role: Role
    devices: Devices = []
    settings: Json = {}  # those that both ends must agree on
    radios: list[Json] = []
    air_port: Count | None = None


class Welcome(Message):
    """Comes before a process's first request, and again after a checkpoint was restored."""

    air_port: Count | None = None
    state: Arrays = {}


class Ping(Message):
    """The server is there."""


class Stop(Message):
    """The run is over or, with a reason, will not have this process."""

    reason: str | None = None


class Failure(Message):
    """A process's last words."""

    text: Text
    bad_input: bool = False


class Save(Message):
    """Asks for the `State` that a checkpoint needs."""


class State(Message):
    """What a process carries from round to round."""

    arrays: Arrays = {}


class Compute(Message):
    """Asks devices for their gradients at these parameters, or hands them gradients to send."""

    round: Count
    devices: Devices
    parameters: Arrays = {}
    gradients: Rows | None = None


class Ready(Message):
    """Devices have a gradient to send. Rows follow `devices`."""

    devices: Devices
    norms: PreciseRows  # (devices, frames)
    batch_sizes: list[Count]
    losses: list[float]
    buffers: Rows  # (devices, values): BatchNorm statistics and the like
    not_finite: Devices = []  # asked, but with nothing fit to send

    @model_validator(mode="after")
    def _one_for_each_device(self) -> Self:
        columns = (self.norms, self.batch_sizes, self.losses, self.buffers)
        if any(len(column) != len(self.devices) for column in columns) or (self.norms < 0).any():
            raise ValueError("every device needs one row, and no norm is negative")
        return self


class Report(Message):
    """Asks a node for its `Clocks`."""


class Clocks(Message):
    """The streams of a node's transmitters. One that is unplugged is missing."""

    streams: list[StreamReport]


class Schedule(Message):
    """Asks the receiver for the next `Burst` on the way to this frame."""

    manifest: Manifest
    absent: Devices = []  # of the manifest's, those that have dropped out since
    streams: list[StreamReport] = []


class Burst(Message):
    """What is to be sent next, and by whom. The server passes it on to their nodes."""

    start: Count
    entries: Count
    devices: Devices
    kind: Kind = "data"
    corrections: dict[int, Correction] = {}  # by device, where radios share no clock


class Sent(Message):
    """These devices' bursts are with the radio or the air."""

    devices: Devices
    late: Devices = []  # the burst's time had passed


class Collect(Message):
    """Tells the receiver who sent the burst with the ticket `burst`."""

    burst: Count
    devices: Devices
    late: Devices = []
    keep_record: bool = False


class Collected(Message):
    """The receiver is through with a burst. Unless `done`, the frame needs more of them."""

    done: bool
    decoded: Decoded | None = None
    record: FrameRecord | None = None
    airtime_samples: Count = 0
    clipped: Count = 0
    lost: dict[int, str] = {}
    clock_ppm: dict[int, float] = {}
    dropped: dict[str, Count] = {}
    seconds: dict[str, float] = {}


class Reveal(Message):
    """Asks devices for the `Truth` of a frame, on behalf of the scorer."""

    start: Count
    entries: Count
    devices: Devices


class Truth(Message):
    """True gradients. They go to the scorer and nowhere else."""

    devices: Devices
    gradients: Rows


class Iq(Message):
    """Samples from devices to the air, under the burst's ticket. The air replies `Sent`."""

    devices: Devices
    samples: Streams
    firsts: list[int] = []  # each device's own sample count at the start, if it has a clock

    @model_validator(mode="after")
    def _one_for_each_device(self) -> Self:
        if len(self.samples) != len(self.devices) or len(self.firsts) not in (0, len(self.devices)):
            raise ValueError("every device needs one row")
        return self


class Listen(Message):
    """Asks the air what the antennas heard of these devices' bursts, under the burst's ticket."""

    round: Count
    start: Count
    entries: Count
    devices: Devices
    windows: list[tuple[int, Count]] = []  # (first, count) for each radio that has a clock


class Heard(Message):
    """One stream for each antenna, grouped by receiving radio."""

    captures: list[Streams]
    missing: Devices = []  # their samples never reached the air
    latest_start: Count = 0
    known: KnownChannel | None = None
    dropped: dict[str, Count] = {}
    seconds: float = 0.0


REPLIES: dict[type[Message], type[Message]] = {
    Save: State,
    Compute: Ready,
    Report: Clocks,
    Schedule: Burst,
    Burst: Sent,
    Collect: Collected,
    Reveal: Truth,
    Iq: Sent,
    Listen: Heard,
}
_KINDS = {kind.__name__: kind for kind in Message.__subclasses__()}


def decode(frames: Sequence[Any], max_bytes: int = 1 << 30) -> Message:
    """The message in these frames. Raises `wire.BadMessage`, and nothing else, if there is none."""
    return cast(Message, wire.decode(frames, _KINDS, max_bytes))

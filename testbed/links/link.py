"""The one interface of all links, and the notes that they keep during a round."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

import numpy as np

from testbed.net.messages import Arrays, Compute, Decoded, FrameRecord, Json, Manifest, Ready

if TYPE_CHECKING:
    from testbed.setup.task import Task


@dataclass
class Ledger:
    """What happened in one round, besides the gradients."""

    left_out: dict[int, str] = field(default_factory=dict)
    events: list[str] = field(default_factory=list)
    seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    dropped: Counter[str] = field(default_factory=Counter)
    clock_ppm: dict[int, float] = field(default_factory=dict)
    control_bytes: int = 0
    airtime_samples: int = 0
    clipped: int = 0

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Book the time spent inside to a stage."""
        began = time.perf_counter()
        yield
        self.seconds[name] += time.perf_counter() - began

    def book(self, seconds: Mapping[str, float]) -> None:
        """Book times that were taken elsewhere."""
        for name, spent in seconds.items():
            self.seconds[name] += spent


@dataclass(frozen=True)
class Delivery:
    """One frame, as it arrives at the server."""

    decoded: Decoded | None  # None if nobody was heard
    truth: dict[int, np.ndarray]  # the side path: device -> the frame's piece of its gradient
    record: FrameRecord | None = None


def frame_mean(
    manifest: Manifest, decoded: Decoded, weights: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean of a frame's gradients at their own scale, and each device's share."""
    shares = np.array(weights, float) / (sum(weights) or 1.0)
    # Undoing each device's scale is folded into its share, which saves a pass over the frame.
    scales = shares * manifest.norms / np.sqrt(manifest.entries)
    return scales.astype(np.float32) @ decoded.gradients, shares


class Link(Protocol):
    """Carries the devices' gradients to the server, a frame at a time."""

    def attach(self, task: "Task | None", size: int) -> None:
        """Wait until the devices are there. Without a task they are handed their gradients."""

    def prepare(self, request: Compute, ledger: Ledger) -> list[Ready]:
        """Have the devices get their gradients ready."""

    def carry(self, manifest: Manifest, ledger: Ledger, keep_record: bool) -> Delivery:
        """Send one frame, and decode it."""

    def state(self) -> Arrays:
        """What a checkpoint has to hold."""

    def restore(self, state: Arrays) -> None:
        """Go on from a checkpoint."""

    def radios(self) -> list[Json]:
        """What each radio said of itself."""

    def close(self) -> None:
        """Stop whatever was started."""

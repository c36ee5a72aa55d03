"""What is known of one radio's sample count, against the reference count."""

from dataclasses import dataclass

import numpy as np

from dsp.resample import REACH, resample
from dsp.sync.transmit import tone


@dataclass
class Stream:
    """At reference count t the stream's own is t + offset + rate·(t - anchor)."""

    told_offset: float
    """The control plane's coarse offset..."""
    told_uncertainty: float
    """...and how far it may be off, in samples."""
    anchor: float
    offset: float
    uncertainty: float | None
    """How far from `offset` to look for the stream. None once it has been found."""
    rate: float = 0.0
    power: float = 0.0
    """A transmitter's mean power at an antenna without power control; 0 until it is measured."""
    misses: int = 0
    """Rangings of this round that did not find it."""
    faults: int = 0
    """Bursts in which it was out of place since its last good frame of this round."""
    trouble: str = ""
    """What went wrong last."""

    @property
    def locked(self) -> bool:
        """Whether ranging has found it."""
        return self.uncertainty is None

    def count_at(self, reference: float) -> float:
        """Its own count at a reference count."""
        return reference + self.offset + self.rate * (reference - self.anchor)

    def reference_at(self, count: float) -> float:
        """The inverse of `count_at`."""
        return self.anchor + (count - self.anchor - self.offset) / (1 + self.rate)

    def reach(self, reference: float, max_rate: float) -> float:
        """How far `count_at` may be off."""
        if self.uncertainty is None:
            return 0.0
        return self.uncertainty + max_rate * abs(reference - self.anchor)

    def lock(self, reference: float, count: float, rate: float) -> None:
        """Take a measurement of its count and rate at a reference count."""
        self.anchor, self.offset, self.rate = (
            float(reference),
            float(count - reference),
            float(rate),
        )
        self.uncertainty = None

    def nudge(self, reference: float, samples: float, rate: float) -> None:
        """Add measured errors to its count and rate at a reference count."""
        self.lock(reference, self.count_at(reference) + samples, self.rate + rate)

    def unlock(self, reference: float, uncertainty: float) -> None:
        """Look for it again, around where it should be at a reference count."""
        self.offset, self.anchor = self.count_at(reference) - reference, float(reference)
        self.uncertainty = float(uncertainty)


def window(radio: Stream, start: int, length: int) -> tuple[int, int]:
    """The capture from which `align` can make `length` samples from reference count `start` on."""
    first = int(np.floor(radio.count_at(start))) - REACH
    return first, int(np.ceil(radio.count_at(start + length))) + REACH - first


def align(
    radio: Stream, capture: np.ndarray, start: int, length: int, carrier_cycles: float
) -> np.ndarray:
    """Bring the capture of a `window` to the reference's carrier and sample clock.

    `carrier_cycles` is the carrier frequency over the sample rate.
    """
    position = radio.count_at(start) - window(radio, start, length)[0]
    if radio.rate == 0 and position == REACH:
        return capture[:, REACH : REACH + length]
    centred = capture * tone(carrier_cycles * radio.rate / (1 + radio.rate), capture.shape[1])
    return resample(centred, position, 1 + radio.rate, length)

"""A Pluto that receives without a break, and keeps the windows that were asked for."""

import time

import numpy as np

from testbed.config.radio import Radio
from testbed.errors import InputError
from testbed.pluto.connection import Pluto
from testbed.pluto.stream import Segment, Stream

_FULL_SCALE = 2048
_STALE_BUFFERS = 2  # fetched and dropped at the start, while the receiver settles
_KEPT_S = 60  # a window that nobody collects is dropped after this long


class PlutoReceiver(Stream):
    """The first `channels` RX channels of the Pluto at `uri`."""

    side = "rx"
    loss_name, queue_keys = "RX overflow", "radio.capture_buffers"

    def __init__(self, uri: str, channels: int, radio: Radio) -> None:
        super().__init__(uri, radio)
        self.channels = channels

    def arm(self, first: int, count: int) -> Segment:
        """Keep `count` samples from the count `first` on. A window that is armed stays as it is."""
        if count < 1:
            raise InputError(f"a capture of {count} samples was asked for; ask for one or more")
        with self._changed:
            for window in self._pending:
                if (window.first, len(window.codes)) == (first, count):
                    return window
            codes = np.zeros((count, 2 * self.channels), np.int16)
            window = Segment(first, codes, self.epoch if first >= self.count else None)
            oldest = self.count - _KEPT_S * self._radio.sample_rate_hz
            self._pending = [w for w in self._pending if w.first + len(w.codes) > oldest] + [window]
        return window

    def disarm(self, first: int, count: int) -> None:
        """Let go of a window that will not be collected."""
        with self._changed:
            self._pending = [w for w in self._pending if (w.first, len(w.codes)) != (first, count)]

    def capture(self, first: int, count: int) -> np.ndarray | None:
        """Wait for a window, arming it if need be: complex64 (channels, count), full scale 1.

        None if it was armed too late, or samples were lost since. RadioLost if the radio is away.
        """
        if not self._await(window := self.arm(first, count)):
            return None
        codes = window.codes << 4 >> 4  # 12 bits, whose sign libiio does not promise to extend
        return np.ascontiguousarray((codes * np.float32(1 / _FULL_SCALE)).view(np.complex64).T)

    def _start(self, pluto: Pluto) -> None:
        pluto.set_up_rx(self._radio, self.channels)
        for _ in range(_STALE_BUFFERS):
            pluto.refill()

    def _move(self, pluto: Pluto, first: int, due: list[Segment]) -> None:
        pluto.refill()
        if due:
            buffer = pluto.codes()
            for window in due:
                part, place = self._overlap(window, first)
                part[:] = buffer[place]

    def _recover(self, pluto: Pluto) -> None:
        """Start afresh after an overflow: the gap lies somewhere among the buffers still queued."""
        pluto.stop()
        pluto.refill()
        pluto.lost_samples()
        self.backlog.clear()
        self._stepped_s = time.monotonic()

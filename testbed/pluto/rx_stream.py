"""A Pluto that receives without a break, and keeps the windows that were asked for."""

import time
from dataclasses import dataclass

import numpy as np

from testbed.config.radio import Radio
from testbed.errors import InputError
from testbed.pluto.connection import Pluto
from testbed.pluto.stream import Stream

_FULL_SCALE = 2048
_STALE_BUFFERS = 2  # fetched and dropped at the start, while the receiver settles
_KEPT_S = 60  # a window that nobody collects is dropped after this long


@dataclass(eq=False)
class _Window:
    first: int
    stop: int
    codes: np.ndarray
    epoch: int | None
    """None if it was armed too late."""
    full: bool = False


class PlutoReceiver(Stream):
    """The first `channels` RX channels of the Pluto at `uri`."""

    side = "rx"

    def __init__(self, uri: str, channels: int, radio: Radio) -> None:
        super().__init__(uri, radio)
        self.channels = channels
        self._windows: dict[tuple[int, int], _Window] = {}

    def arm(self, first: int, count: int) -> None:
        """Keep `count` samples from the count `first` on, for `capture` to collect."""
        if count < 1:
            raise InputError(f"a capture of {count} samples was asked for; ask for one or more")
        codes = np.zeros((count, 2 * self.channels), np.int16)
        with self._changed:
            oldest = self.count - _KEPT_S * self._radio.sample_rate_hz
            self._windows = {key: w for key, w in self._windows.items() if w.stop > oldest}
            epoch = self.epoch if first >= self.count else None
            self._windows.setdefault((first, count), _Window(first, first + count, codes, epoch))

    def disarm(self, first: int, count: int) -> None:
        """Let go of a window that will not be collected."""
        with self._changed:
            self._windows.pop((first, count), None)

    def capture(self, first: int, count: int) -> np.ndarray | None:
        """Wait for a window, arming it if need be: complex64 (channels, count), full scale 1.

        None if it was armed too late, or samples were lost since. RadioLost if the radio is away.
        """
        with self._changed:
            if (first, count) not in self._windows:
                self.arm(first, count)
            window = self._windows[first, count]
            try:
                self._changed.wait_for(
                    lambda: window.full or window.epoch != self.epoch or not self.connected
                )
            finally:
                self._windows.pop((first, count), None)
            if not window.full:
                self._require_radio()
                return None
        codes = window.codes << 4 >> 4  # 12 bits, whose sign libiio does not promise to extend
        return np.ascontiguousarray((codes * np.float32(1 / _FULL_SCALE)).view(np.complex64).T)

    def _start(self, pluto: Pluto) -> None:
        pluto.set_up_rx(self._radio, self.channels)
        for _ in range(_STALE_BUFFERS):
            pluto.refill()

    def _step(self, pluto: Pluto) -> None:
        with self._changed:
            first, self.count = self.count, self.count + self._size
            due = [
                window
                for window in self._windows.values()
                if window.first < self.count and window.epoch == self.epoch and not window.full
            ]
        pluto.refill()
        if due:
            codes = pluto.codes()
            for window in due:
                start, stop = max(first, window.first), min(self.count, window.stop)
                part = window.codes[start - window.first : stop - window.first]
                part[:] = codes[start - first : stop - first]
        done = [window for window in due if window.stop <= self.count]
        if not self._slipped(pluto, urgent=bool(done)) and done:
            with self._changed:
                for window in done:
                    window.full = True
                self._changed.notify_all()

    def _recover(self, pluto: Pluto) -> None:
        """Start afresh after an overflow: the gap lies somewhere among the buffers still queued."""
        pluto.stop()
        pluto.refill()
        pluto.lost_samples()
        self.backlog.clear()
        self._stepped_s = time.monotonic()

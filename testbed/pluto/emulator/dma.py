"""Between a client and the converters: USB, and kernel buffers that underflow and overflow."""

import errno
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from testbed.pluto.emulator.medium import Medium, Tuning
from testbed.pluto.emulator.wiring import Wiring

_LATENCY_SAMPLES = 256  # keeps a new transmission clear of samples that a receiver already has
_RESTLESS_SAMPLES = 1024  # a real ADC's last bit never rests for so long, however low the gain
_DAC_FULL_SCALE = 2048  # of the top 12 bits


class UsbPort:
    """One radio's port, which its channels and both directions share, one transfer at a time.

    `rate_hz` is in samples a second; None carries them in no time. With a `round_trip_s`, a
    transfer starts that long after its request, as under iiod, so that the host's own time adds to
    it. Without one it overlaps the host's work.
    """

    def __init__(self, rate_hz: float | None, round_trip_s: float | None) -> None:
        self._rate_hz, self.round_trip_s = rate_hz, round_trip_s
        self._busy_until_s = 0.0

    def transfer(self, samples: int, ready_s: float, asked_s: float) -> float:
        """Book samples that can go from `ready_s` on, and return the time at which they arrive."""
        if self.round_trip_s is not None:
            ready_s = max(ready_s, asked_s + self.round_trip_s)
        if self._rate_hz is None:
            return ready_s
        self._busy_until_s = max(ready_s, self._busy_until_s) + samples / self._rate_hz
        return self._busy_until_s


@dataclass(frozen=True)
class Stall:
    """A fault: the client is held up until its queue has been dry for `gap_s`."""

    gap_s: float
    flagged: bool = True
    """Whether the status register tells of it."""
    in_burst: bool = False
    """Whether it waits for a transmitter's next buffer that is not silent."""


class Dma:
    """One direction of one radio, from OPEN to CLOSE.

    The client's buffers cover the radio's count up to `_end`; if the count passes it, samples are
    lost. `rails` are the enabled scan elements: I and Q of the first channel, then of the second.
    """

    sending: bool

    def __init__(
        self,
        medium: Medium,
        wiring: Wiring,
        port: UsbPort,
        tuning: Callable[[], Tuning],
        samples: int,
        buffers: int,
        rails: list[int],
    ) -> None:
        self._time, self._medium, self._wiring, self._tuning = medium.time, medium, wiring, tuning
        self.samples, self.buffers, self.rails = samples, buffers, rails
        self.buffer_bytes = 2 * samples * len(rails)  # on the wire
        self._port = port
        self.stall: Stall | None = None
        self._lost = self._closed = False
        self.restart()

    def restart(self) -> None:
        """Begin again with an empty queue, as when the sample rate changes."""
        self._clock = self._medium.clock(self._wiring, self.sending, self._tuning())
        self._end: float = math.inf
        self._horizon: float = math.inf

    def take_loss(self) -> bool:
        """Whether samples have been lost since the last call, or are being lost now."""
        lost, self._lost = self._lost, False
        return lost or (self.stall is None and self._count() > self._end + _LATENCY_SAMPLES)

    def close(self) -> None:
        """Discard the queue. A client that is waiting gets an error."""
        self._closed = True
        self._time.release(self)

    def _count(self) -> float:
        return float(self._clock.count_at(self._time.now()))

    def _pace(self, until: float, horizon: float) -> None:
        """Wait for the count `until`, and let time run on to `horizon` without the client."""
        self._horizon = horizon
        self._wait(self._time_of(until))

    def _wait(self, until_s: float) -> None:
        if not self._closed:
            self._allow(until_s)
            self._time.wait(self, until_s)
        if self._closed:
            raise OSError(errno.EBADF, "the buffer is closed")

    def _allow(self, until_s: float) -> None:
        """Let time run to `until_s`, or on to the horizon if that is later."""
        if not self._closed:
            self._time.allow(self, max(until_s, self._time_of(self._horizon)))

    def _time_of(self, count: float) -> float:
        """When the radio's count gets there; good for counts near the present one."""
        now_s = self._time.now()
        return now_s + (count - float(self._clock.count_at(now_s))) / self._clock.sample_rate_hz

    def _transfer(self, samples: int, ready_s: float, asked_s: float) -> float:
        return self._port.transfer(samples * len(self.rails) // 2, ready_s, asked_s)

    def _next_slot(self, may_stall: bool) -> int:
        """The count at which a buffer queued now begins."""
        stall = self.stall if may_stall and math.isfinite(self._end) else None
        if stall:
            resumes = self._end + round(stall.gap_s * self._clock.sample_rate_hz)
            self._pace(resumes, resumes)
            self.stall = None
        count = self._count()
        if math.isfinite(self._end) and count <= self._end + _LATENCY_SAMPLES and not stall:
            return int(self._end)
        self._lost |= math.isfinite(self._end) and (stall is None or stall.flagged)
        return math.ceil(count) + _LATENCY_SAMPLES


class TxDma(Dma):
    """From the client to the DAC. Only the first channel reaches the air."""

    sending = True
    _pushed = 0
    _replied_s = 0.0

    def push(self, data: bytes | bytearray, cyclic: bool) -> None:
        """Queue one buffer, and return once a kernel buffer is free for the next."""
        codes = np.frombuffer(data, "<i2").reshape(-1, len(self.rails))
        samples = self._first_channel(codes) if codes.any() else None
        with self._time.lock:
            if self._closed:
                raise OSError(errno.EBADF, "the buffer is closed")
            asked_s = self._time.now()
            if (arrives_s := self._transfer(len(codes), self._replied_s, asked_s)) > asked_s:
                self._wait(arrives_s)
            spared = self.stall is not None and self.stall.in_burst and samples is None
            first = self._next_slot(may_stall=not spared)
            if cyclic:  # it takes the place of any before it
                self._medium.retune(self._wiring, None)
            if samples is not None:
                self._medium.emit(self._wiring, self._tuning(), first, samples, cyclic)
            if not cyclic:
                self._end = first + len(codes)
                free = self._end - (self.buffers - 1) * self.samples
                # Time does not wait for a client that has never filled its queue.
                self._pushed += 1
                waits = self._time.patient and self._pushed >= self.buffers
                self._pace(free, min(free + self.samples, self._end) if waits else math.inf)
            self._replied_s = self._time.now()

    def _first_channel(self, codes: np.ndarray) -> np.ndarray | None:
        pair = codes
        if self.rails != [0, 1]:
            pair = np.zeros((len(codes), 2), np.int16)
            first = [rail for rail in self.rails if rail < 2]
            pair[:, first] = codes[:, : len(first)]
        if not (top := pair >> 4).any():
            return None
        return (top * np.float32(1 / _DAC_FULL_SCALE)).view(np.complex64)[:, 0]


class RxDma(Dma):
    """From the ADC to the client. Once all buffers are full, they go stale and capture stops."""

    sending = False

    def restart(self) -> None:
        super().restart()
        first = self._next_slot(may_stall=False)
        self._end = first + self.buffers * self.samples
        self._queue = deque(range(first, int(self._end), self.samples))
        if self._time.patient:
            self._time.allow(self, float(self._clock.time_of(first + self.samples)))

    def unread_s(self) -> list[tuple[float, float]]:
        """The spans of time that queued buffers cover."""
        length_s = self.samples / self._clock.sample_rate_hz
        return [(start_s, start_s + length_s) for start_s in self._clock.time_of(list(self._queue))]

    def delivered(self) -> None:
        """The client has the buffer of the last `pull`. The time from now on is the host's own."""
        if not self._time.patient:
            self.unattended()

    def unattended(self) -> None:
        """Let time run on until the next `pull`, however long that is."""
        with self._time.lock:
            self._allow(math.inf)

    def pull(self) -> bytes:
        """Give the last buffer back to the kernel, and return the next once it is full."""
        with self._time.lock:
            asked_s = self._time.now()
            if len(self._queue) < self.buffers:
                self._queue.append(self._next_slot(may_stall=True))
                self._end = self._queue[-1] + self.samples
            first = self._queue[0]
            stop = first + self.samples
            self._pace(stop, min(stop + self.samples, self._end))
            arrives_s = self._transfer(self.samples, self._time_of(stop), asked_s)
            # Even a radio that does not wait for its host waits for the emulator's arithmetic.
            self._horizon = self._horizon if self._time.patient else -math.inf
            self._allow(arrives_s)
            if self._queue[0] == first:  # else the rate has changed, and the queue is a new one
                self._queue.popleft()
            tuning = self._tuning()
            heard = self._medium.audible(tuning, *self._clock.time_of([first, stop]))
        codes = self._medium.render(self._wiring, tuning, first, self.samples, heard)
        if not (live := codes[:_RESTLESS_SAMPLES].any(axis=0)).all():
            codes = codes.copy()
            codes[0] |= ~live
        with self._time.lock:
            self._wait(arrives_s)
        return (codes if len(self.rails) == codes.shape[1] else codes[:, self.rails]).tobytes()

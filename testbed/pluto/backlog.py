"""How far a stream's host may be behind its radio, judged by how long each buffer takes."""

import statistics
from collections import deque

_RECENT = 8
_KEEPING_PACE = 0.97  # of a buffer's length; a host that catches up takes less


class Backlog:
    """A pause leaves buffers queued, and a busy USB port may need seconds to work them off.

    Meanwhile the stream's count lags the air. What a buffer takes beyond its length adds to the
    backlog, and what it takes less pays it off. Buffers that keep coming at the radio's own pace
    show that nothing is queued, whatever was counted before.
    """

    def __init__(self, buffer_s: float, queue_s: float) -> None:
        self._buffer_s, self._queue_s = buffer_s, queue_s
        self._recent_s: deque[float] = deque(maxlen=_RECENT)
        self._behind_s = 0.0
        self.longest_s = 0.0
        """The most that it has been."""

    def add(self, took_s: float) -> None:
        """Count one buffer."""
        self._recent_s.append(took_s)
        behind_s = self._behind_s + took_s - self._buffer_s
        if statistics.median(self._recent_s) >= _KEEPING_PACE * self._buffer_s:
            behind_s = min(behind_s, sum(self._recent_s) - len(self._recent_s) * self._buffer_s)
        self._behind_s = max(0.0, min(behind_s, self._queue_s))
        self.longest_s = max(self.longest_s, behind_s)

    def clear(self) -> None:
        """The queue has overflowed, and was thrown away."""
        self._recent_s.clear()
        self._behind_s, self.longest_s = 0.0, self._queue_s

    def at_most_s(self, waited_s: float) -> float:
        """The backlog, once the present buffer has taken `waited_s`."""
        return min(self._behind_s + max(0.0, waited_s - self._buffer_s), self._queue_s)

"""The time that samples take between a radio and its host."""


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

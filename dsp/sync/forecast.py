"""Forecasting a crystal's rate, because a burst is corrected some time before it is sent.

A crystal that is warming up has a trend, which a forecast must follow closely. One that flickers
has none, and following it would add the last burst's flicker to the next one's. So two Kalman
filters track rate and drift, and the one with the long memory is believed unless the other has
lately done clearly better. Variances are relative to that of one measurement.
"""

from dataclasses import dataclass

import numpy as np

_MEMORIES_S = (0.3, 1.3)
_CLEARLY = 0.6
_REMEMBERED = 0.9  # of a filter's past errors, at each measurement
_PAUSE_S = 2.0  # an error after a much longer gap says nothing of the next forecast


@dataclass
class RateFilter:
    """A rate whose drift takes a random walk. All fields are plain numbers, for a checkpoint."""

    memory_s: float
    rate: float
    drift: float
    """The change of `rate` a second."""
    covariance: list[list[float]]
    error: float = 0.0
    """The recent squared errors of its forecasts."""

    def update(self, gap_s: float, measured: float) -> None:
        """Take in a rate that was measured `gap_s` after the one before."""
        step = np.array([[1, gap_s], [0, 1]])
        walk = np.array([[gap_s**3 / 3, gap_s**2 / 2], [gap_s**2 / 2, gap_s]]) / self.memory_s**3
        covariance = step @ self.covariance @ step.T + walk
        gain = covariance[0] / (covariance[0, 0] + 1)
        surprise = measured - self.rate - self.drift * gap_s
        self.rate += float(self.drift * gap_s + gain[0] * surprise)
        self.drift += float(gain[1] * surprise)
        self.covariance = (covariance - np.outer(gain, covariance[0])).tolist()
        self.error = _REMEMBERED * self.error + surprise**2 / (1 + (gap_s / _PAUSE_S) ** 4)


def start(rate: float) -> list[RateFilter]:
    """The filters after a first measurement."""
    return [RateFilter(memory_s, rate, 0.0, [[1.0, 0.0], [0.0, 1.0]]) for memory_s in _MEMORIES_S]


def best(filters: list[RateFilter]) -> RateFilter:
    """The filter with the long memory, unless the other has lately forecast clearly better."""
    quick, calm = filters
    return quick if quick.error < _CLEARLY * calm.error else calm

"""A radio's crystal, which sets both its sample clock and its carrier."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dsp.impairments.settings import Impairments

_WANDER_TONES = 6
_WANDER_PERIODS_S = (60.0, 600.0)


@dataclass(frozen=True, eq=False)
class Clock:
    """A crystal with the relative error e(t) = error + sum of a·sin(ω·t + φ); positive is fast.

    By true time t the radio has counted rate·(t - start_s + ∫e) samples, and its carrier has
    turned carrier·(t + ∫e) times.
    """

    sample_rate_hz: float
    start_s: float
    error: float
    wander: np.ndarray
    """(3, tones): a, ω in rad/s and φ."""

    def error_ppm(self, time_s: ArrayLike) -> np.ndarray:
        """e(t), in parts per million."""
        size, speed, phase = self.wander
        return 1e6 * (self.error + np.sin(np.multiply.outer(time_s, speed) + phase) @ size)

    def ahead_s(self, time_s: ArrayLike) -> np.ndarray:
        """∫e: the time that the crystal has gained since true time 0."""
        size, speed, phase = self.wander
        swing = np.cos(phase) - np.cos(np.multiply.outer(time_s, speed) + phase)
        return np.multiply(self.error, time_s) + swing @ (size / speed)

    def count_at(self, time_s: ArrayLike) -> np.ndarray:
        """The radio's sample count, with its fraction, at a true time."""
        return (np.subtract(time_s, self.start_s) + self.ahead_s(time_s)) * self.sample_rate_hz

    def time_of(self, count: ArrayLike) -> np.ndarray:
        """The true time of a sample count: the inverse of `count_at`."""
        shown_s = np.divide(count, self.sample_rate_hz) + self.start_s
        time_s = shown_s / (1 + self.error)
        for _ in range(3):  # each pass shrinks the error by the size of the wander
            time_s = time_s + (shown_s - time_s - self.ahead_s(time_s)) / (1 + self.error)
        return time_s


def draw_clock(rng: np.random.Generator, sample_rate_hz: float, limits: Impairments) -> Clock:
    """One radio's clock."""
    error = rng.uniform(-1, 1) * limits.crystal_ppm * 1e-6
    start_s = rng.uniform() * limits.start_delay_s
    size = np.full(_WANDER_TONES, limits.wander_ppm * 1e-6 * np.sqrt(2 / _WANDER_TONES))
    shortest_s, longest_s = _WANDER_PERIODS_S
    period_s = shortest_s * (longest_s / shortest_s) ** rng.random(_WANDER_TONES)
    phase = rng.uniform(0, 2 * np.pi, _WANDER_TONES)
    return Clock(sample_rate_hz, start_s, error, np.stack([size, 2 * np.pi / period_s, phase]))

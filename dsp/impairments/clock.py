"""A radio's crystal, which sets both its sample clock and its carrier."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dsp.impairments.settings import RfImpairments

_WANDER_TONES = 6
_WANDER_PERIODS_S = (60.0, 600.0)
_FLICKER_TONES = 32
_FLICKER_BAND_HZ = (0.02, 200.0)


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


def draw_clock(rng: np.random.Generator, sample_rate_hz: float, levels: RfImpairments) -> Clock:
    """One radio's clock."""
    error = rng.uniform(-1, 1) * levels.crystal_ppm * 1e-6
    start_s = rng.uniform() * levels.start_delay_s
    size = np.full(_WANDER_TONES, levels.wander_ppm * 1e-6 * np.sqrt(2 / _WANDER_TONES))
    shortest_s, longest_s = _WANDER_PERIODS_S
    period_s = shortest_s * (longest_s / shortest_s) ** rng.random(_WANDER_TONES)
    phase = rng.uniform(0, 2 * np.pi, _WANDER_TONES)
    wander = np.stack([size, 2 * np.pi / period_s, phase])
    if levels.allan_deviation:
        wander = np.hstack([wander, _flicker(rng, levels.allan_deviation)])
    return Clock(sample_rate_hz, start_s, error, wander)


def _flicker(rng: np.random.Generator, allan_deviation: float) -> np.ndarray:
    """Equal tones, evenly spread in log frequency, as `Clock.wander` holds them.

    A tone of size a has the Allan variance a²·sin⁴(u)/u², with u = ωτ/2. With n tones for each
    factor e in frequency, these add up to a²·n·ln 2, whatever τ is.
    """
    low_hz, high_hz = _FLICKER_BAND_HZ
    density = _FLICKER_TONES / np.log(high_hz / low_hz)
    speed = 2 * np.pi * low_hz * np.exp((np.arange(_FLICKER_TONES) + rng.random()) / density)
    size = np.full(_FLICKER_TONES, allan_deviation / np.sqrt(density * np.log(2)))
    return np.stack([size, speed, rng.uniform(0, 2 * np.pi, _FLICKER_TONES)])

"""Power-delay profiles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dsp.channel.delays import rms_spread, tap_count
from dsp.channel.tdl import TDL


@dataclass(frozen=True)
class Profile:
    """Rayleigh paths, and a line of sight at the earliest path's delay. All powers add up to 1."""

    delays_samples: np.ndarray
    powers: np.ndarray
    line_of_sight: float = 0.0

    @property
    def taps(self) -> int:
        """The length of the impulse response."""
        return tap_count(self.delays_samples)

    @property
    def delay_spread_samples(self) -> float:
        """The RMS delay spread, with the line of sight counted."""
        powers = np.append(self.powers, self.line_of_sight)
        return rms_spread(np.append(self.delays_samples, self.delays_samples.min()), powers)

    @classmethod
    def from_powers(
        cls,
        powers: Sequence[float] | np.ndarray,
        delays_samples: Sequence[float] | np.ndarray | None = None,
    ) -> "Profile":
        """Linear powers in any unit; one sample apart unless delays are given."""
        linear = np.array(powers, float)
        delays = np.array(range(linear.size) if delays_samples is None else delays_samples, float)
        if linear.ndim != 1 or delays.shape != linear.shape:
            raise ValueError(f"got {linear.size} powers and {delays.size} delays; give one of each")
        if not ((linear >= 0).all() and 0 < linear.sum() < np.inf):
            raise ValueError(f"powers are {linear}; they must be finite, 0 or more, and not all 0")
        if not ((delays >= 0) & np.isfinite(delays)).all():
            raise ValueError(f"delays are {delays}; they must be finite and 0 or more")
        # 3.0000000000000004 samples, from seconds times hertz, are three whole samples.
        return cls(np.round(delays, 9), linear / linear.sum())

    @classmethod
    def uniform(cls, taps: int) -> "Profile":
        """Equal taps. The paper has 10."""
        return cls.from_powers(np.ones(taps))

    @classmethod
    def exponential(cls, taps: int, decay_samples: float) -> "Profile":
        """Tap n has a power proportional to exp(−n / decay)."""
        if not decay_samples > 0:
            raise ValueError(f"the decay is {decay_samples} samples; it must be above 0")
        return cls.from_powers(np.exp(-np.arange(taps) / decay_samples))

    @classmethod
    def tdl(
        cls, letter: str, delay_spread_samples: float, k_factor_db: float | None = None
    ) -> "Profile":
        """3GPP's TDL-A to TDL-E, scaled to an RMS delay spread. D and E have a line of sight.

        Another K-factor would change the spread, so the delays are then scaled back to it.
        """
        if letter.upper() not in TDL:
            raise ValueError(f"there is no TDL-{letter}; use one of {', '.join(TDL)}")
        line_of_sight_db, paths = TDL[letter.upper()]
        delays, powers_db = np.array(paths).T
        powers = 10 ** (powers_db / 10)
        scattered = cls.from_powers(powers, delays * delay_spread_samples)
        if k_factor_db is not None:
            rician = cls.from_powers(powers, delays).with_k_factor(k_factor_db)
            stretch = delay_spread_samples / rician.delay_spread_samples
            return cls(delays * stretch, rician.powers, rician.line_of_sight)
        if line_of_sight_db is None:
            return scattered
        return scattered.with_k_factor(line_of_sight_db - 10 * np.log10(powers.sum()))

    def with_k_factor(self, k_factor_db: float) -> "Profile":
        """The Rician channel whose line of sight is that much above all scattered paths."""
        scattered = 1 / (1 + 10 ** (k_factor_db / 10))
        powers = self.powers / self.powers.sum() * scattered
        return Profile(self.delays_samples, powers, 1 - scattered)

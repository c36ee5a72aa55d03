"""Rayleigh and Rician block fading at a line of antennas."""

from dataclasses import dataclass

import numpy as np

from dsp.channel.delays import to_taps
from dsp.channel.profiles import Profile
from dsp.seeds import complex_normal, stream


@dataclass(frozen=True)
class Fading:
    """Every path of every device is drawn anew for each round.

    Scattered paths at antennas i and j have the correlation `correlation ** |i − j|`. A line of
    sight reaches antennas half a wavelength apart, from a direction within ±60° of broadside that
    each device keeps for the whole run.
    """

    profile: Profile
    antennas: int
    devices: int
    seed: int
    correlation: float = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.correlation <= 1:
            raise ValueError(f"the correlation is {self.correlation}; it must be from 0 to 1")

    @property
    def taps(self) -> int:
        """The length of the impulse response."""
        return self.profile.taps

    def draw(self, round: int) -> np.ndarray:
        """The round's channel: complex64 (taps, antennas, devices)."""
        rng, powers = stream(self.seed, "channel", round), self.profile.powers
        # Devices first, so that a device's channel does not depend on how many follow it.
        gains = complex_normal(rng, (self.devices, self.antennas, len(powers)), 1.0).T
        if self.correlation:
            fresh = (1 - self.correlation**2) ** 0.5
            for antenna in range(1, self.antennas):
                gains[:, antenna] *= fresh
                gains[:, antenna] += self.correlation * gains[:, antenna - 1]
        gains *= np.sqrt(powers).astype(np.float32)[:, None, None]
        if self.profile.line_of_sight:
            gains[0] += np.sqrt(self.profile.line_of_sight) * self._plane_waves(round)
        return to_taps(gains, self.profile.delays_samples)

    def _plane_waves(self, round: int) -> np.ndarray:
        """(antennas, devices), of magnitude 1."""
        angles = stream(self.seed, "direction").uniform(-np.pi / 3, np.pi / 3, self.devices)
        phases = stream(self.seed, "line of sight", round).uniform(0, 2 * np.pi, self.devices)
        return np.exp(1j * (phases + np.pi * np.arange(self.antennas)[:, None] * np.sin(angles)))

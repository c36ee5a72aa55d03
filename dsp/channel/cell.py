"""Devices spread over a cell, and the path loss that follows from where they are."""

from dataclasses import dataclass

import numpy as np

from dsp.seeds import stream


@dataclass(frozen=True)
class PathLossModel:
    """A ring around the antennas. At distance d the loss is 10·exponent·log₁₀(d / reference) dB."""

    radius_m: float
    min_distance_m: float
    reference_distance_m: float
    exponent: float
    shadowing_db: float = 0.0  # the deviation of a normal term that is added to the loss

    def path_loss_db(self, seed: int, devices: int) -> np.ndarray:
        """(devices,), for positions drawn evenly over the ring's area. Near ones are negative."""
        inner, outer = self.min_distance_m**2, self.radius_m**2
        distances_m = np.sqrt(stream(seed, "position").uniform(inner, outer, devices))
        shadows_db = self.shadowing_db * stream(seed, "shadowing").standard_normal(devices)
        return 10 * self.exponent * np.log10(distances_m / self.reference_distance_m) + shadows_db

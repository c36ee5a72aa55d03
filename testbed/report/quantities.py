"""The figures of a round that can be plotted: their names, units, and one value for a whole run."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.report.markup import printable
from testbed.report.series import known_mean, mapping


@dataclass(frozen=True)
class Quantity:
    """One key of rounds.jsonl."""

    name: str
    unit: str = ""
    scale: float = 1  # from the stored number to that unit
    last: bool = False  # a run is judged by its last round, not by the mean over its rounds

    @property
    def label(self) -> str:
        """For an axis."""
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def rule(self) -> str:
        """What `of_run` does, in words."""
        return "after the last round" if self.last else "averaged over the rounds"

    def of_run(self, by_round: np.ndarray) -> float:
        """One value for a run, from (rounds,). Decibels are averaged as they are. NaN: unknown."""
        if not by_round.size:
            return np.nan
        return float(by_round[-1] if self.last else known_mean(by_round))

    def text(self, mean: float | None, margin: float | None = None, sign: str = "") -> str:
        """Such as "87.2 ± 0.4%". `sign="+"` is for a difference, where % means points."""
        if mean is None:
            return "n/a"
        size = abs(self.scale * mean)
        # Three digits, and as many decimals in the interval.
        digits = f",.{max(0, 2 - math.floor(math.log10(size)))}f" if 1e-3 <= size < 1e9 else ".3g"
        digits = {"%": ".1f", "dB": ".1f", "bytes": ",.0f"}.get(self.unit, digits)
        spread = ""
        # A cost such as the airtime is often the same for every seed.
        if margin is not None and (self.last or margin > 1e-9 * abs(mean)):
            spread = f" ± {self.scale * margin:{digits}}"
        unit = self.unit if self.unit in ("%", "") else f" {self.unit}"
        return f"{self.scale * mean:{sign}z{digits}}{spread}{unit}"


QUANTITIES = {
    "accuracy": Quantity("Test accuracy", "%", 100, last=True),
    "loss": Quantity("Test loss", last=True),
    "train_loss": Quantity("Training loss", last=True),
    "nmse_db": Quantity("NMSE of the devices", "dB"),
    "mean_nmse_db": Quantity("NMSE of the mean", "dB"),
    "snr_db": Quantity("Measured SNR", "dB"),
    "support_mean": Quantity("Devices found on a resource"),
    "heard": Quantity("Devices in the mean"),
    "airtime_s": Quantity("Airtime a round", "ms", 1e3),
    "overhead_share": Quantity("Overhead in the airtime", "%", 100),
    "pilot_share": Quantity("Pilots in the airtime", "%", 100),
    "clipped_samples": Quantity("Samples clipped a round"),
    "seconds": Quantity("Time a round", "ms", 1e3),
    "decode_seconds": Quantity("Decoding time a round", "ms", 1e3),
    "metric": Quantity("Test metric", last=True),
    "energy": Quantity("Energy a round", "budget·ms", 1e3),
    "power_db": Quantity("Power over the budget", "dB"),
    "papr_db": Quantity("Peak-to-average ratio", "dB"),
    "side_bytes": Quantity("Side information a round", "bytes"),
}


def quantity_of(figure: str, config: dict[str, Any]) -> Quantity:
    """A user's metric goes by the name of its function in the stored configuration."""
    function = str(mapping(config.get("learning")).get("metric")).partition(":")[2]
    if figure == "metric" and function:
        return Quantity(f"Test {printable(function[:40])}", last=True)
    return QUANTITIES[figure]


# What a run's progress can be measured in: the round, or the sum of a figure up to it.
PROGRESS = {
    "round": "Round",
    "airtime_s": "Airtime so far (s)",
    "energy": "A device's energy so far (budget·s)",
    "seconds": "Time in rounds so far (s)",
}

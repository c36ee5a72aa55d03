"""The metrics of a round: their names and units, and their averages over rounds and over seeds."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean, stdev
from typing import NamedTuple

from testbed.report.untrusted import printable

_MAX_OWN_METRICS = 1000


class Interval(NamedTuple):
    """A mean over seeds with its 95% confidence interval. Either is NaN with too few seeds."""

    mean: float
    margin: float  # half the interval's width
    seeds: int  # that gave a finite value
    expected: int  # that should have given one


def over_seeds(values: Iterable[float]) -> Interval:
    """Student's t interval of one value for each seed. NaN is left out."""
    values = list(values)
    known = list(filter(math.isfinite, values))
    count, margin = len(known), math.nan
    if count > 1:
        from scipy.special import stdtrit  # here, so that the live page does not load SciPy

        margin = float(stdtrit(count - 1, 0.975)) * stdev(known) / math.sqrt(count)
    return Interval(fmean(known or [math.nan]), margin, count, len(values))


@dataclass(frozen=True)
class Quantity:
    """How a numeric column of the results is named, scaled and averaged."""

    name: str
    unit: str = ""
    scale: float = 1  # from the stored number to that unit
    last: bool = False  # a run is judged by its last round, not by the mean over its rounds
    fraction: bool = False  # the stored number lies between 0 and 1
    of_test: bool = False  # only the rounds that were tested have it

    @property
    def label(self) -> str:
        """The name and the unit, for an axis."""
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def of_run(self, by_round: Sequence[float]) -> float:
        """One value for a whole run, or NaN. Decibels are averaged as they are."""
        if self.last:
            return by_round[-1] if by_round else math.nan
        return fmean(list(filter(math.isfinite, by_round)) or [math.nan])

    def text(self, found: Interval, sign: str = "") -> str:
        """Such as "87.2 ± 0.4%". `sign="+"` is for a difference, where % means points."""
        if not found.seeds:
            return "n/a"
        size = abs(self.scale * found.mean)
        # Three digits, and as many decimals in the interval.
        digits = f",.{max(0, 2 - math.floor(math.log10(size)))}f" if 1e-3 <= size < 1e9 else ".3g"
        digits = {"%": ".1f", "dB": ".1f", "bytes": ",.0f"}.get(self.unit, digits)
        spread = ""
        # A cost such as the airtime is often the same for every seed.
        if found.seeds > 1 and (self.last or found.margin > 1e-9 * abs(found.mean)):
            spread = f" ± {self.scale * found.margin:{digits}}"
        unit = self.unit if self.unit in ("%", "") else f" {self.unit}"
        return f"{self.scale * found.mean:{sign}z{digits}}{spread}{unit}"


# The metrics of results.csv, in the order of its columns.
METRICS = {
    "accuracy": Quantity("Test accuracy", "%", 100, last=True, fraction=True, of_test=True),
    "loss": Quantity("Test loss", last=True, of_test=True),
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
    "metric": Quantity("Test metric", last=True, of_test=True),
    "energy": Quantity("Energy a round", "budget·ms", 1e3),
    "power_db": Quantity("Power over the budget", "dB"),
    "papr_db": Quantity("Peak-to-average ratio", "dB"),
    "side_bytes": Quantity("Side information a round", "bytes"),
}
# What a run's progress can be measured in: the round, or the sum of a metric up to it.
PROGRESS = {
    "round": "Round",
    "airtime_s": "Airtime so far (s)",
    "energy": "A device's energy so far (budget·s)",
    "seconds": "Time in rounds so far (s)",
}


def own_metrics(rows: Iterable[Mapping[str, object]]) -> dict[str, Quantity]:
    """The columns of a user's metric that returns several values, such as "metric.f1"."""
    names = dict.fromkeys(key for row in rows for key in row if key.startswith("metric."))
    return {
        name: Quantity(
            f"Test {printable(name.removeprefix('metric.')[:40])}", last=True, of_test=True
        )
        for name in list(names)[:_MAX_OWN_METRICS]
    }

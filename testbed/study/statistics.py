"""Means over seeds, with their confidence intervals."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean, stdev

from scipy.special import stdtrit

from testbed.study.cells import Json


@dataclass(frozen=True)
class Estimate:
    """A mean, and half the width of its 95% interval. Either is None if the seeds are too few."""

    mean: float | None
    margin: float | None
    seeds: int

    def text(self, unit: str, scale: float = 1, sign: str = "") -> str:
        """Such as "87.2 ± 0.4%". `sign="+"` is for differences."""
        if self.mean is None:
            return "n/a"
        margin = "" if self.margin is None else f" ± {scale * self.margin:.1f}"
        return f"{scale * self.mean:{sign}.1f}{margin}{unit}"


def estimate(values: Iterable[float | None]) -> Estimate:
    """Student's t interval of one value a seed. Unknown values are left out."""
    known = [value for value in values if value is not None and math.isfinite(value)]
    count = len(known)
    if count < 2:
        return Estimate(known[0] if known else None, None, count)
    margin = float(stdtrit(count - 1, 0.975)) * stdev(known) / math.sqrt(count)
    return Estimate(fmean(known), margin, count)


def outcome(result: Json) -> Json:
    """One seed's figures: the accuracy after the last round, and means over the rounds."""
    rounds = result["rounds"]
    means = {
        key: estimate(line[key] for line in rounds).mean for key in ("nmse_db", "support_mean")
    }
    return {"accuracy": rounds[-1]["accuracy"], **means}

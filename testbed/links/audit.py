"""What only many rounds show: a scheme that overspends, leans on side information, or is biased.

The audit sees what was measured on the link, and takes nothing on the scheme's word. Each finding
gives one warning, and the first two mark the run in every table and legend.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import stdtrit

from testbed.config import Config
from testbed.errors import warn
from testbed.links.scoring import decibels
from testbed.net.messages import Arrays

_FALSE_ALARMS = 1e-3  # the chance of a finding by the luck of the fading, in one round
_OVER_BUDGET = 1.05  # a mean power that is surely above this is over the budget
_FAR_OVER_BUDGET = 10  # and so are those of most devices above this, however few the rounds
_LARGE_SHARE = 0.1  # of the bytes that the air carries, at one complex value a resource
_UNEQUAL_WEIGHTS = 2  # the ratio between two devices' mean weights
_LEAST_WEIGHT = 0.05  # below this a weight counts as none


class _Means:
    """The running mean of a quantity for each device, with its confidence interval."""

    def __init__(self, devices: int, fewest: int = 2) -> None:
        self._fewest = fewest  # values, without which a mean is unknown
        self.table = np.zeros((3, devices))  # the count, the sum and the sum of squares

    def add(self, values: Mapping[int, float]) -> None:
        self.table[:, list(values)] += np.array([*values.values()]) ** np.arange(3)[:, None]

    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """The devices that have a value, and their means."""
        devices = np.flatnonzero(self.table[0])
        return devices, self.table[1, devices] / self.table[0, devices]

    def margins(self) -> np.ndarray:
        """Around those means. All of them hold together, but for a false alarm."""
        count, total, squares = self.table[:, self.table[0] > 0]
        freedom = np.maximum(count - 1, 1)
        variance = np.maximum(squares / count - (total / count) ** 2, 0)
        # A device that was cut, or spared, in all of a few rounds shows no variance of its own.
        deviation = np.sqrt(np.maximum(variance, variance.mean()) / freedom)
        distinct, places = np.unique(freedom, return_inverse=True)
        quantile = stdtrit(distinct, 1 - _FALSE_ALARMS / self.table.shape[1])[places]
        return np.where(count >= self._fewest, quantile * deviation, np.inf)

    def surely_above(self, limit: float) -> bool:
        """Whether some device's long-run mean is."""
        means = self.means()[1]
        return bool(means.max() > limit and (means - self.margins()).max() > limit)


class Audit:
    """Follows a run's rounds."""

    def __init__(self, config: Config) -> None:
        self._name = f"the scheme {config.scheme}"
        self._powers, self._weights = _Means(config.devices), _Means(config.devices, fewest=5)
        self._mean_power = _Means(1)  # over the devices, which varies less than any one's
        self._bytes = np.zeros(2)  # side information that counts, and what the air carried
        self._tables = {"audit.bytes": self._bytes, "audit.mean_power": self._mean_power.table}
        self._tables |= {"audit.powers": self._powers.table, "audit.weights": self._weights.table}
        self._warned: set[str] = set()

    def add(
        self, powers: Mapping[int, float], weights: Mapping[int, float], side: float, air: float
    ) -> dict[str, Any]:
        """Take in a round, and return the fields of `Figures` that judge the run so far.

        powers: over the budget, and weights: effective, by device. side: the bytes of side
        information beyond the usual, and air: those of the data's resources.
        """
        self._powers.add(powers)
        self._mean_power.add({0: sum(powers.values()) / len(powers)} if powers else {})
        self._weights.add(weights)
        self._bytes += side, air
        self._check_weights()
        return self._power() | {"large_side_information": self._large_side_information()}

    def state(self) -> Arrays:
        """For the checkpoint."""
        return {name: table.copy() for name, table in self._tables.items()}

    def restore(self, state: Arrays) -> None:
        """Go on from `state`. If it holds no audit, that starts anew."""
        for name in self._tables.keys() & state:
            self._tables[name][:] = state[name]

    def _power(self) -> dict[str, Any]:
        devices, means = self._powers.means()
        if not len(devices):
            return {"mean_power_db": None, "over_budget": False}
        over = any(own.surely_above(_OVER_BUDGET) for own in (self._powers, self._mean_power))
        over |= bool(2 * (means > _FAR_OVER_BUDGET).sum() > len(means))
        highest_db = decibels(means.max(), 1)
        if over:
            self._warn_once(
                "power",
                f"is over the power budget in the long run: device {devices[means.argmax()]} has "
                f"sent {highest_db:.1f} dB above it on average, so its results are marked. Scale "
                "its symbols down or, for `truncated` and `onebit`, set options.threshold: auto",
            )
        return {"mean_power_db": highest_db, "over_budget": over}

    def _large_side_information(self) -> bool:
        side, air = self._bytes
        if large := bool(side > _LARGE_SHARE * air):
            self._warn_once(
                "side information",
                f"has passed {side:,.0f} bytes of side information, error-free, beside the "
                f"{air:,.0f} that its resources hold. That is over {_LARGE_SHARE:.0%}, so its "
                "results are marked; send those numbers as symbols, not in headers or feedback",
            )
        return large

    def _check_weights(self) -> None:
        devices, means = self._weights.means()
        if not len(devices) or means.max() <= _UNEQUAL_WEIGHTS * means.min():
            return
        lowest = max((means + self._weights.margins()).min(), _LEAST_WEIGHT)
        if self._weights.surely_above(_UNEQUAL_WEIGHTS * lowest):
            low, high = means.argmin(), means.argmax()
            self._warn_once(
                "weights",
                f"weights the devices unequally: on average {means[low]:.2f} for device "
                f"{devices[low]} and {means[high]:.2f} for device {devices[high]}, where each "
                "should have 1. With non-IID data that biases the model; `aircomp` with "
                "options.unbiased: true gives all their full weight",
            )

    def _warn_once(self, finding: str, text: str) -> None:
        if finding not in self._warned:
            self._warned.add(finding)
            warn(f"{self._name} {text}")

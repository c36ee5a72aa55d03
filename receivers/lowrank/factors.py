"""The prior for any block: a product of low rank, plus a sparse remainder.

A block with no such structure is left with the sparse prior alone.
"""

import numpy as np

from receivers.kernels.threads import in_groups
from receivers.lowrank.product import most_components, predict
from receivers.lowrank.sparse import column_powers, fit_power, shrink

_GROUP_ENTRIES = 1 << 16  # denoised at once: few enough for the cache, enough to hide Python
_GROUPS = 24  # of a large block: with many more, threads wait for the interpreter's lock


class LowRankPlusSparse:
    """Denoises (devices, rows, columns), and remembers the powers that it found for each device.

    `ranks` is the rank that each device is said to have at most, or 0.
    """

    def __init__(self, shape: tuple[int, ...], ranks: np.ndarray) -> None:
        self._tall = shape[0] > shape[1]
        rows, columns = sorted(shape)
        self._ranks = np.where(ranks > 0, ranks, rows)
        self._started = np.zeros(len(ranks), bool)
        self._columns = np.empty((len(ranks), 1, columns), np.float32)  # relative powers
        self._remainder = np.empty((len(ranks), rows, 1), np.float32)

    def denoise(self, seen: np.ndarray, belief: np.ndarray, devices: np.ndarray) -> None:
        """Update these devices' `belief`, a mean and a variance, from `seen`, a value and noise."""
        if self._tall:
            seen, belief = seen.mT, belief.mT

        def denoise_group(some: slice) -> None:
            own = devices[some]
            arrays = (np.ascontiguousarray(part[own]) for part in (*seen, belief[0]))
            belief[0, own], belief[1, own] = self._denoise(own, *arrays)

        each = seen[0, 0].size
        at_once = max(_GROUP_ENTRIES, len(devices) * each // _GROUPS)
        in_groups(denoise_group, len(devices), each, at_once)

    def _denoise(
        self, devices: np.ndarray, value: np.ndarray, noise: np.ndarray, last: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if not most_components(value.shape[1]):
            return shrink(value, noise, _power_profile(value, noise))
        if (new := ~self._started[devices]).any():
            last[new] = self._start(devices[new], value[new], noise[new])
        columns, remainder = self._columns[devices], self._remainder[devices]
        weight = 1 / (noise + remainder * columns)
        guess, doubt, columns = predict(value, weight, last, columns, self._ranks[devices])
        columns, surprise = _relative(columns), value - guess
        power = _row_powers(surprise, noise + doubt, remainder.mean(1, keepdims=True) * columns)
        self._columns[devices], self._remainder[devices] = columns, power.mean(2, keepdims=True)
        correction, variance = shrink(surprise, noise, power + doubt)
        return guess + correction, variance

    def _start(self, devices: np.ndarray, value: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Guess the powers, as if the product explained all but an eighth. Returns an estimate."""
        power = _power_profile(value, noise)
        self._columns[devices] = _relative(power.mean(axis=1, keepdims=True))
        self._remainder[devices] = power.mean(axis=2, keepdims=True) / 8
        self._started[devices] = True
        return shrink(value, noise, power)[0]


def _power_profile(value: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Each entry's power, as its row's times its column's: whole ones are often zero."""
    power = _row_powers(value, noise, 1.0)
    if value.shape[1] == 1:
        return power
    return power * column_powers(value / np.sqrt(power), noise / power)


def _row_powers(value: np.ndarray, noise: np.ndarray, expected: np.ndarray | float) -> np.ndarray:
    """In two steps, so that a row which noise hides gets the power of its block."""
    return fit_power(value, noise, fit_power(value, noise, expected, axis=1), axis=2)


def _relative(powers: np.ndarray) -> np.ndarray:
    return powers / powers.mean(axis=2, keepdims=True)

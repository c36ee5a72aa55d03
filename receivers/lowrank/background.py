"""Undo a shift of a layer's inputs, so that standardised images are as sparse as raw ones.

Arrays are (devices, columns): each device's input, up to a factor of its own and at unit power.
A blank entry has the value `factor × pattern`, with one pattern for all devices. The pattern is
zero for raw pixels and after a ReLU, constant for standardised images, and anything at all where
each feature has a mean of its own taken off.
"""

import numpy as np

from receivers.lowrank.sparse import TINY, fit_power

_MIN_RESEMBLANCE = 0.12  # share of the power in the devices' mean, for that to settle their signs
_LEVEL_WORTH = 0.1  # of a positive mean, against a positive skew
_MIN_NOISE = 1e-4  # so that a few nearly exact entries do not decide alone


def upright_signs(value: np.ndarray, gain: np.ndarray, has_bias: bool) -> np.ndarray:
    """u vᵀ leaves the sign of v open. Choose it so that blank entries are the lowest.

    `gain` is each entry's Wiener gain. With a bias the last column's input is 1, which shows the
    sign. Without, it is taken from the skew, or else from the mean. Returns ±1 as (devices, 1).
    """
    inputs = gain * value
    level = inputs.sum(axis=1, keepdims=True) / gain.sum(axis=1, keepdims=True)
    centred = inputs - gain * level
    evidence = (centred * centred * centred).mean(axis=1, keepdims=True)
    evidence += inputs[:, -1:] if has_bias else _LEVEL_WORTH * level
    signs = _signs(level + evidence)
    for _ in range(3):  # let the devices resemble each other
        aligned = signs * inputs
        match = (inputs * (aligned.sum(axis=0) - aligned)).sum(axis=1, keepdims=True)
        signs = _signs(match)
    pairs = np.square(gain.sum(axis=0)).sum() - np.square(gain).sum()
    if np.abs(match).sum() <= _MIN_RESEMBLANCE * pairs:
        return _signs(evidence)
    return signs * _signs((signs * evidence).sum())


def background(
    value: np.ndarray, noise: np.ndarray, blank: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The value that each entry has if it is blank, and its variance: one step of EM.

    `blank` is each entry's probability of being so.
    """
    weight = blank / (noise + _MIN_NOISE)
    weighted = weight * value
    pattern, doubt = _towards_their_mean(weighted.sum(axis=0), weight.sum(axis=0))
    factor, factor_doubt = _towards_their_mean(weighted @ pattern, weight @ np.square(pattern))
    pattern, doubt = _towards_their_mean(factor @ weighted, np.square(factor) @ weight)
    variance = np.outer(np.square(factor), doubt) + np.outer(factor_doubt, np.square(pattern))
    return np.outer(factor, pattern), variance


def _towards_their_mean(match: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least-squares estimates and their variances, shrunk as far as they seem to be all alike."""
    centre = match.sum() / (precision.sum() + TINY)
    noise = 1 / (precision + np.float32(1e-6))
    deviation = (match - centre * precision) * noise
    spread = fit_power(deviation, noise, np.median(noise).clip(max=0.01) / 4, axis=0)
    gain = spread / (spread + noise)
    return centre + gain * deviation, gain * noise


def _signs(values: np.ndarray) -> np.ndarray:
    return np.copysign(np.float32(1), values)

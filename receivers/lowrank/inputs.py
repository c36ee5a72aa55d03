"""A prior for a layer's inputs, learned from the frame that is being decoded and from nothing else.

Each entry is first predicted from everything but its own observation: the same entry at the other
devices, and its neighbours at the same device. The distribution of the entries is then fitted for
each range of that prediction. For images it finds that borders are blank, strokes are smooth and
no pixel is darker than a blank one, without being told that they are images.
"""

from typing import NamedTuple

import numpy as np

from receivers.lowrank.background import background, upright_signs
from receivers.lowrank.sparse import TINY, fit_power, shrink

_MIN_COLUMNS = 64  # fewer show no neighbourhood
_MIN_PEERS = 16
_NEIGHBOURS = 8
_MAX_RANGES = 12
_ENTRIES_PER_RANGE = 300
_SAMPLE = 8000  # entries that are enough to fit on
_EM_STEPS = 10
_LOWEST = 0.25  # the share of the entries that shows whether the inputs are shifted
# Their mean, at unit power, if not. Noise raises it, as it has a say in each device's sign.
_UNSHIFTED = (-0.1, 0.5)


class InputPrior:
    """Denoises (devices, columns) at unit power. `has_bias`: the last column's input is 1."""

    def __init__(self, has_bias: bool) -> None:
        self._has_bias = has_bias
        self._guess: np.ndarray | None = None  # the last prediction of each entry
        self._blank: np.ndarray | None = None  # its probability, while the inputs seem shifted

    def shrink(self, value: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Posterior mean and variance, up to each device's sign."""
        if value.size < _ENTRIES_PER_RANGE:
            return shrink(value, noise, np.ones_like(value))
        gain = 1 / (1 + noise)
        value = value * upright_signs(value, gain, self._has_bias)
        floor = self._floor(value, gain)
        if _UNSHIFTED[0] < floor < _UNSHIFTED[1]:
            self._guess, self._blank = _predict(value, gain), None
            return _shrink_by_range(value, noise, self._guess)[:2]

        offset, doubt = np.array(floor, np.float32), np.array(0, np.float32)
        if self._blank is not None:
            offset, doubt = background(value, noise, self._blank)
        power = fit_power(value - offset, noise + doubt, 1.0, axis=1)
        scale = np.sqrt(power)
        value, noise = (value - offset) / scale, (noise + doubt) / power
        guess = _predict(value, 1 / (1 + noise))
        mean, variance, self._blank = _shrink_by_range(value, noise, guess)
        self._guess = offset + scale * guess
        return offset + scale * mean, doubt + power * variance

    def _floor(self, value: np.ndarray, gain: np.ndarray) -> float:
        """The mean of the entries that are predicted to be lowest; 0 if too few to tell."""
        if value.shape[1] < _MIN_COLUMNS:
            return 0.0
        guess = _predict(value, gain) if self._guess is None else self._guess
        weight = gain * (guess <= np.quantile(guess.ravel()[:: 1 + guess.size // _SAMPLE], _LOWEST))
        return float(np.vdot(weight, value) / (weight.sum() + TINY))


def _predict(value: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Weighted least squares of each entry on features that leave its own observation out."""
    devices, columns = value.shape
    weighted = gain * value
    common = (weighted.sum(axis=0) - weighted) / (gain.sum(axis=0) - gain + 1)
    centred = gain * (value - common)
    features = [np.ones_like(value), common]
    if columns >= _MIN_COLUMNS:
        features += _neighbours(centred)
        if devices >= _MIN_PEERS:
            features.append(_peers(centred))
    some = slice(None, None, max(1, value.size // _SAMPLE // 2))  # of the devices
    design = np.stack([feature[some].ravel() for feature in features])
    weighted_design = design * gain[some].ravel()
    gram = (weighted_design @ design.T).astype(np.float64)
    gram += np.diag(1 + 1e-4 * np.diag(gram))
    coefficients = np.linalg.solve(gram, weighted_design @ value[some].ravel())
    guess = np.zeros_like(value)
    for coefficient, feature in zip(coefficients.tolist(), features, strict=True):
        guess += coefficient * feature
    return guess


def _neighbours(centred: np.ndarray) -> list[np.ndarray]:
    """The sum of the two entries at each of the most correlated lags: 1, an image's width, ..."""
    columns = centred.shape[1]
    spectrum = np.square(np.abs(np.fft.rfft(centred[:32]))).sum(axis=0)
    correlation = np.fft.irfft(spectrum, columns)[1 : columns // 2]
    lags = 1 + np.argsort(-correlation)[:_NEIGHBOURS]
    ring = np.tile(centred, 2)
    return [ring[:, lag : lag + columns] + ring[:, columns - lag : -lag] for lag in lags]


def _peers(centred: np.ndarray) -> np.ndarray:
    """Ridge regression of each device on the others, fitted for each column on the other columns.

    Both leave-one-outs are rank-one corrections to a single inverse.
    """
    gram = centred @ centred.T
    ridge = 2 * np.trace(gram) / len(gram) + TINY
    inverse = np.linalg.inv(gram / ridge + np.eye(len(gram), dtype=np.float32)) / ridge
    solved = inverse @ centred
    leverage = (solved * centred).sum(axis=0)
    scale = np.diag(inverse)[:, None] * np.maximum(1 - leverage, 1e-6) + solved * solved
    return centred - solved / scale


class _Mixture(NamedTuple):
    """A spike and two Gaussians. The components are on the first axis."""

    weight: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    def posterior(self, value: np.ndarray, noise: np.ndarray) -> "_Mixture":
        precision = 1 / (self.spread + noise)
        offset = value - self.centre
        exponent = -0.5 * offset * offset * precision
        likelihood = np.sqrt(precision) * np.exp(np.maximum(exponent - exponent.max(axis=0), -40))
        weight, gain = self.weight * likelihood, self.spread * precision
        return _Mixture(weight / weight.sum(axis=0), self.centre + gain * offset, gain * noise)


def _shrink_by_range(
    value: np.ndarray, noise: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Posterior mean, variance and spike's share, under a mixture for each range of `guess`."""
    shape, count = value.shape, min(value.size, _SAMPLE)
    value, noise, guess = value.ravel(), noise.ravel(), guess.ravel()
    ranges = min(count // _ENTRIES_PER_RANGE, _MAX_RANGES)
    sample = np.linspace(0, value.size - 1, count - count % ranges).astype(np.intp)
    sample = sample[np.argsort(guess[sample])].reshape(ranges, -1)
    fitted = _fit(value[sample], noise[sample])
    which = (guess > guess[sample[1:, :1]]).sum(axis=0, dtype=np.uint8).astype(np.intp)
    prior = _Mixture(*(part[:, :, 0].take(which, axis=1) for part in fitted))
    weight, centre, spread = prior.posterior(value, noise)
    mean = (weight * centre).sum(axis=0)
    variance = (weight * (spread + np.square(centre - mean))).sum(axis=0)
    return mean.reshape(shape), variance.reshape(shape), weight[0].reshape(shape)


def _fit(value: np.ndarray, noise: np.ndarray) -> _Mixture:
    """EM on (ranges, n). The added fractions of an entry keep a component from dying out."""
    start = np.array([[1, 1, 1], [0, 0.7, 2], [0, 0.5, 0.5]], np.float32)
    mixture = _Mixture(*start[:, :, None, None])
    for _ in range(_EM_STEPS):
        weight, mean, variance = mixture.posterior(value, noise)
        count = weight.sum(axis=2, keepdims=True) + 0.3
        centre = (weight * mean).sum(axis=2, keepdims=True) / count
        scatter = (weight * (np.square(mean - centre) + variance)).sum(axis=2, keepdims=True)
        spread = (scatter + 0.6) / count
        spread[0] = 0
        mixture = _Mixture(count, centre, spread)
    return mixture

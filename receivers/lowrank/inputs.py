"""A prior for a layer's inputs, learned from the frame that is being decoded and from nothing else.

Each entry is first predicted from everything but its own observation: the same entry at the other
devices, and its neighbours at the same device. The distribution of the entries is then fitted for
each range of that prediction. For images it finds that borders are blank, strokes are smooth and
no pixel is negative, without being told that they are images.
"""

from typing import NamedTuple

import numpy as np

from receivers.lowrank.sparse import TINY, shrink

_MIN_COLUMNS = 64  # fewer show no neighbourhood
_MIN_PEERS = 16
_NEIGHBOURS = 8
_MAX_RANGES = 12
_ENTRIES_PER_RANGE = 300
_SAMPLE = 8000  # entries that are enough to fit on
_EM_STEPS = 10


def shrink_inputs(value: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Posterior mean and variance of (devices, columns) at unit power, up to each device's sign."""
    if value.size < _ENTRIES_PER_RANGE:
        return shrink(value, noise, np.ones_like(value))
    gain = 1 / (1 + noise)
    value = value * _agreeing_signs(gain * value)
    guess = _predict(value, gain)
    mean, variance = _shrink_by_range(value.ravel(), noise.ravel(), guess.ravel())
    return mean.reshape(value.shape), variance.reshape(value.shape)


def _agreeing_signs(inputs: np.ndarray) -> np.ndarray:
    """u vᵀ leaves the sign of v open. Choose it so that the devices resemble each other."""
    signs = np.copysign(np.float32(1), inputs.sum(axis=1, keepdims=True))
    for _ in range(2):
        aligned = signs * inputs
        match = (inputs * (aligned.sum(axis=0) - aligned)).sum(axis=1, keepdims=True)
        signs = np.copysign(np.float32(1), match)
    return signs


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
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior mean and variance, under one mixture for each equally full range of `guess`."""
    count = min(value.size, _SAMPLE)
    ranges = min(count // _ENTRIES_PER_RANGE, _MAX_RANGES)
    sample = np.linspace(0, value.size - 1, count - count % ranges).astype(np.intp)
    sample = sample[np.argsort(guess[sample])].reshape(ranges, -1)
    fitted = _fit(value[sample], noise[sample])
    which = (guess > guess[sample[1:, :1]]).sum(axis=0, dtype=np.uint8).astype(np.intp)
    prior = _Mixture(*(part[:, :, 0].take(which, axis=1) for part in fitted))
    weight, centre, spread = prior.posterior(value, noise)
    mean = (weight * centre).sum(axis=0)
    return mean, (weight * (spread + np.square(centre - mean))).sum(axis=0)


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

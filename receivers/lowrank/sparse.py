"""The prior that assumes least: an entry is zero, or Gaussian at one of several scales.

Here and in the other priors, `value` is the truth plus Gaussian noise of variance `noise`.
All arrays are float32.
"""

import math

import numpy as np

from receivers.kernels.compiling import compiled, inlined

TINY = np.float32(1e-12)
_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)  # literals would be float64

# In units of the typical power. A few entries of a gradient often hold most of its energy.
_SCALES = np.array([0, 0.01, 0.1, 1, 10, 200, 3e4], np.float32)
_SCALE_COUNT = len(_SCALES)  # a constant, so that loops over the scales are unrolled
# First weights of the scales: sparse, or nearly a plain Gaussian.
_SPARSE = np.array([0.3, 0.15, 0.25, 0.28, 0.019, 9e-4, 2e-5], np.float32)
_PLAIN = (0.01 * _SPARSE + 0.99 * (_SCALES == 1)).astype(np.float32)
_EM_STEPS = 8
_POOL_ENTRIES = 1 << 14  # devices with fewer entries than this fit the weights together
_SAMPLE = 1024  # entries of a pool that the weights are fitted on
_SAMPLE_STRIDE = 1_000_003  # a prime, so that the sample favours no row or column
_STRIP = 512  # entries whose likelihoods fit in the first-level cache
_PULL = np.float32(4)  # what an expected power is worth, in noiseless entries


def fit_power(
    value: np.ndarray, noise: np.ndarray, expected: np.ndarray | float, axis: int
) -> np.ndarray:
    """Rescale the `expected` signal power to what `value` shows. Returns the shape of `value`.

    The entries along `axis` and all later axes share one factor, found by Fisher scoring. It stays
    near 1 where noise hides the signal, and above half its own standard error: a prior that claims
    a power of zero could never learn better.
    """
    power, shape = np.empty(value.shape, np.float32), (math.prod(value.shape[:axis]), -1)
    power[:] = expected
    _rescale(value.ravel().reshape(shape), noise.ravel().reshape(shape), power.reshape(shape))
    return power


def shrink(
    value: np.ndarray, noise: np.ndarray, power: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior mean and variance under Σ weight · N(0, scale × power), all arrays of one shape.

    The weights are fitted to the data. Of (devices, rows, columns), large matrices have their own.
    """
    mean, variance = np.empty((2, *value.shape), np.float32)
    each = value[0].size if value.ndim == 3 else value.size
    pool = each * max(1, _POOL_ENTRIES // each)
    _shrink(value.ravel(), noise.ravel(), power.ravel(), pool, mean.ravel(), variance.ravel())
    return mean, variance


def column_powers(value: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The same mixture, at a typical power of 1, for entries that share a scale down each column.

    (devices, rows, columns) to (devices, 1, columns): the power of the Gaussian prior that would
    shrink a column as the mixture does.
    """
    devices, rows, columns = value.shape
    powers = np.empty((devices, 1, columns), np.float32)
    pool = max(1, _POOL_ENTRIES // (rows * columns))
    value, noise = np.ascontiguousarray(value), np.ascontiguousarray(noise)
    for first in range(0, devices, pool):
        some = slice(first, first + pool)
        _column_powers(value[some], noise[some], powers[some].ravel())
    return powers


@compiled
def _rescale(value: np.ndarray, noise: np.ndarray, power: np.ndarray) -> None:
    for i in range(len(value)):
        scale = _ONE
        for _ in range(3):
            excess = information = _PULL / (max(scale, _ONE) * max(scale, _ONE))
            for n in range(value.shape[1]):
                precision = _ONE / (noise[i, n] + scale * power[i, n])
                share = power[i, n] * precision
                information += share * share
                excess += share * precision * (value[i, n] * value[i, n] - noise[i, n])
            scale = max(excess / information, np.sqrt(_HALF / information))
        for n in range(value.shape[1]):
            power[i, n] = scale * power[i, n] + TINY


@compiled
def _shrink(
    value: np.ndarray,
    noise: np.ndarray,
    power: np.ndarray,
    pool: int,
    mean: np.ndarray,
    variance: np.ndarray,
) -> None:
    for first in range(0, len(value), pool):
        stop = min(first + pool, len(value))
        sample = first + np.arange(min(_SAMPLE, stop - first)) * _SAMPLE_STRIDE % (stop - first)
        weights = _fit_weights(_likelihoods(value[sample], noise[sample], power[sample])[0])
        for start in range(first, stop, _STRIP):
            at = slice(start, min(start + _STRIP, stop))
            likelihood, loss = _likelihoods(value[at], noise[at], power[at])
            _posterior(weights, likelihood, loss, value[at], noise[at], mean[at], variance[at])


@compiled
def _likelihoods(
    value: np.ndarray, noise: np.ndarray, power: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each scale's likelihood, up to a factor, and 1 − its Wiener gain. Both are (scales, n)."""
    count = len(value)
    likelihood = np.empty((_SCALE_COUNT, count), np.float32)
    loss = np.empty_like(likelihood)
    snr, surprise, least = np.empty_like(value), np.empty_like(value), np.empty_like(value)
    for n in range(count):
        precision = _ONE / noise[n]
        snr[n], surprise[n] = power[n] * precision, _HALF * value[n] * value[n] * precision
    for n in range(count):
        loss[-1, n] = least[n] = _ONE / (_ONE + _SCALES[-1] * snr[n])
        likelihood[-1, n] = np.sqrt(least[n])
    for n in range(count):
        loss[0, n], likelihood[0, n] = _ONE, _exp(surprise[n] * (least[n] - _ONE))
    for s in range(1, _SCALE_COUNT - 1):
        scale = _SCALES[s]
        for n in range(count):
            loss[s, n] = lost = _ONE / (_ONE + scale * snr[n])
            likelihood[s, n] = np.sqrt(lost) * _exp(surprise[n] * (least[n] - lost))
    return likelihood, loss


@compiled
def _posterior(
    weights: np.ndarray,
    likelihood: np.ndarray,
    loss: np.ndarray,
    value: np.ndarray,
    noise: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> None:
    for n in range(len(value)):
        total = first = second = _ZERO
        for s in range(_SCALE_COUNT):
            share = weights[s] * likelihood[s, n]
            total += share
            first += share * loss[s, n]
            second += share * loss[s, n] * loss[s, n]
        lost = first / total
        gain, doubt = max(_ONE - lost, _ZERO), max(second / total - lost * lost, _ZERO)
        mean[n] = gain * value[n]
        variance[n] = gain * noise[n] + doubt * value[n] * value[n]


@compiled
def _column_powers(value: np.ndarray, noise: np.ndarray, powers: np.ndarray) -> None:
    devices, rows, columns = value.shape
    log = np.zeros((_SCALE_COUNT, devices * columns), np.float32)
    least = np.ones_like(log)
    lowest = np.empty(columns, np.float32)
    for k in range(devices):
        at = slice(k * columns, (k + 1) * columns)
        lowest[:] = noise[k, 0]
        for i in range(rows):
            for n in range(columns):
                lowest[n] = min(lowest[n], noise[k, i, n])
        for s, scale in enumerate(_SCALES):
            total, lost = log[s, at], least[s, at]
            for n in range(columns):
                lost[n] = lowest[n] / (lowest[n] + scale)
            for i in range(rows):
                for n in range(columns):
                    spread = noise[k, i, n] + scale
                    total[n] -= _HALF * (_log(spread) + value[k, i, n] * value[k, i, n] / spread)
    top = log[0].copy()
    for s in range(_SCALE_COUNT):
        for n in range(len(top)):
            top[n] = max(top[n], log[s, n])
    for s in range(_SCALE_COUNT):
        for n in range(len(top)):
            log[s, n] = _exp(log[s, n] - top[n])
    weights = _fit_weights(log)
    norm, power = np.zeros_like(top), np.zeros_like(top)
    for s, scale in enumerate(_SCALES):
        for n in range(len(top)):
            share = weights[s] * log[s, n] * least[s, n]
            norm[n] += share
            power[n] += share * scale
    for n in range(len(top)):
        powers[n] = power[n] / norm[n] + TINY


@compiled
def _fit_weights(likelihood: np.ndarray) -> np.ndarray:
    """The scales' weights, by EM from the better of the two starts."""
    count = likelihood.shape[1]
    sparse, plain = np.empty(count, np.float32), np.empty(count, np.float32)
    _mix(_SPARSE.copy(), likelihood, sparse)
    _mix(_PLAIN.copy(), likelihood, plain)
    lead = _ZERO
    for n in range(count):
        lead += _log(sparse[n] / plain[n])
    weights = _PLAIN.copy() if lead > 0 else _SPARSE.copy()
    inverse = sparse
    for _ in range(_EM_STEPS):
        _mix(weights, likelihood, inverse)
        for s in range(_SCALE_COUNT):
            found = _ZERO
            for n in range(count):
                found += likelihood[s, n] * inverse[n]
            weights[s] = (weights[s] * found + _SPARSE[s]) / (count + 1)
    return weights


@compiled
def _mix(weights: np.ndarray, likelihood: np.ndarray, inverse: np.ndarray) -> None:
    """1 / the mixture's likelihood of each entry."""
    inverse[:] = 0
    for s, weight in enumerate(weights):
        for n in range(len(inverse)):
            inverse[n] += weight * likelihood[s, n]
    for n in range(len(inverse)):
        inverse[n] = _ONE / inverse[n]


@inlined
def _exp(exponent: np.float32) -> np.float32:
    """eˣ for x ≤ 0, within 0.3% down to −10, and never subnormal. libm's does not vectorise."""
    small = min(max(exponent, np.float32(-40)), _ZERO) * np.float32(1 / 256)
    result = _ONE + small * (_ONE + _HALF * small)
    for _ in range(8):
        result *= result
    return result


@inlined
def _log(x: np.float32) -> np.float32:
    """ln x within 1e-4, from the float's exponent and a series in its mantissa."""
    bits = np.float32(x).view(np.int32)
    octaves = np.int32(np.int32(bits - 0x3F3504F3) >> 23)  # the bits of √½
    mantissa = np.int32(bits - (octaves << 23)).view(np.float32)
    t = (mantissa - _ONE) / (mantissa + _ONE)
    return np.float32(octaves) * np.float32(math.log(2)) + (t + t) * (_ONE + t * t / np.float32(3))

"""The prior that assumes least: an entry is zero, or Gaussian at one of several scales.

Here and in the other priors, `value` is the truth plus Gaussian noise of variance `noise`.
"""

import numpy as np

TINY = np.float32(1e-12)

# In units of the typical power. A few entries of a gradient often hold most of its energy.
_SCALES = np.array([0, 0.01, 0.1, 1, 10, 100, 1e3, 1e4, 1e5], np.float32)[:, None]
_SPARSE = np.array([0.3, 0.15, 0.25, 0.28, 0.019, 9e-4, 1e-4, 1e-5, 1e-6], np.float32)
# First weights of the scales: sparse, or nearly a plain Gaussian.
_STARTS = np.stack([_SPARSE, 0.01 * _SPARSE + 0.99 * (_SCALES[:, 0] == 1)], dtype=np.float32)
_EM_STEPS = 8
_PULL = 4  # what an expected power is worth, in noiseless entries


def fit_power(
    value: np.ndarray, noise: np.ndarray, expected: np.ndarray | float, axis: int | tuple[int, ...]
) -> np.ndarray:
    """Rescale the `expected` signal power to what `value` shows, by one factor along `axis`.

    Fisher scoring. It stays near `expected` where noise hides the signal, and above half its own
    standard error: a prior that claims a power of zero could never learn better.
    """
    excess = value * value - noise
    scale = np.ones(1, np.float32)
    for _ in range(3):
        weight = expected / np.square(noise + scale * expected)
        pull = _PULL / np.square(np.maximum(scale, 1))
        information = (weight * expected).sum(axis, keepdims=True) + pull
        scale = ((weight * excess).sum(axis, keepdims=True) + pull) / information
        scale = np.maximum(scale, np.sqrt(0.5 / information))
    return scale * expected + TINY


def shrink(
    value: np.ndarray, noise: np.ndarray, power: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior mean and variance under Σ weight · N(0, scale × power), all arrays of one shape."""
    squared = (value * value / noise).ravel()
    loss = 1 / (1 + _SCALES * (power / noise).ravel())  # 1 − each scale's Wiener gain
    shares = _shares(np.sqrt(loss) * _exp(-0.5 * squared * (loss - loss[-1])))
    mean_loss = np.einsum("sn,sn->n", shares, loss)
    loss -= mean_loss
    doubt = np.einsum("sn,sn,sn->n", shares, loss, loss)
    gain = np.maximum(1 - mean_loss, 0).reshape(value.shape)
    return gain * value, (gain + (doubt * squared).reshape(value.shape)) * noise


def column_powers(value: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The same mixture, at a typical power of 1, for entries that share a scale down each column.

    (devices, rows, columns) to (devices, 1, columns): the power of the Gaussian prior that would
    shrink a column as the mixture does.
    """
    loss = noise / (noise + _SCALES[..., None, None])
    log = 0.5 * (np.log(loss) - value * value / noise * loss).sum(axis=2).reshape(len(loss), -1)
    weights = _shares(_exp(log - log.max(axis=0))) * loss.min(axis=2).reshape(log.shape)
    powers = (weights * _SCALES).sum(axis=0) / weights.sum(axis=0)
    return powers.reshape(len(value), 1, -1) + TINY


def _shares(likelihood: np.ndarray) -> np.ndarray:
    """Each scale's posterior probability, (scales, n), with the scales' weights fitted by EM."""
    weights = _STARTS[np.log(_STARTS @ likelihood).sum(axis=1).argmax()]
    for _ in range(_EM_STEPS):
        weights = weights * (likelihood @ (1 / (weights @ likelihood))) + _SPARSE
        weights /= weights.sum()
    return likelihood * weights[:, None] / (weights @ likelihood)


def _exp(exponent: np.ndarray) -> np.ndarray:
    """Stops short of subnormal numbers, which are slow."""
    return np.exp(np.maximum(exponent, -40))

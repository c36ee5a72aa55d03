import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.stats import norm

from receivers.lowrank.inputs import InputPrior
from receivers.lowrank.sparse import fit_power, shrink


def _observed(x, noise, rng):
    noise = np.broadcast_to(noise, x.shape)
    return np.float32(x + rng.normal(size=x.shape) * np.sqrt(noise)), np.float32(noise)


def test_shrink_learns_to_match_an_estimator_that_knows_the_prior():
    rng = np.random.default_rng(0)
    x = rng.normal(size=50_000) * np.sqrt(10) * (rng.random(50_000) < 0.1)
    value, noise = _observed(x, 0.2, rng)
    slab, spike = 0.1 * norm.pdf(value, scale=10.2**0.5), 0.9 * norm.pdf(value, scale=0.2**0.5)
    best = np.mean((slab / (slab + spike) * value * 10 / 10.2 - x) ** 2)
    mean, variance = shrink(value, noise, np.ones_like(value))
    assert np.mean((mean - x) ** 2) < 1.15 * best
    assert best < variance.mean() < 2 * best  # too small a claim would make the exchange diverge


def test_power_is_measured_where_it_shows_and_assumed_where_noise_hides_it():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 4000)) * np.sqrt([[0.02], [50], [50]])
    noise = np.array([[0.01], [1], [1e7]]) * np.resize([1, 1e3], 4000)
    assert fit_power(*_observed(x, noise, rng), 1.0, axis=1)[:, 0] == pytest.approx(
        [0.02, 50, 1], rel=0.15
    )


def test_the_input_prior_finds_the_geometry_of_images():
    rng = np.random.default_rng(0)
    x = np.maximum(gaussian_filter(rng.normal(size=(20, 24, 24)), (0, 2, 2)), 0).reshape(20, -1)
    x /= np.sqrt(np.mean(x**2, axis=1, keepdims=True))
    value, noise = _observed(x, 0.5, rng)
    signs = rng.choice(np.float32([-1, 1]), (20, 1))

    def error(order):
        mean, _ = InputPrior(has_bias=False).shrink(signs * value[:, order], noise)
        return np.mean((mean - x[:, order]) ** 2)

    assert error(np.arange(576)) < 0.5 * error(rng.permutation(576))

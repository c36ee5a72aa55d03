import numpy as np
import pytest

from dsp.seeds import complex_normal
from receivers.lowrank.channel import LmmseStage
from receivers.lowrank.exact import observe_exactly
from receivers.lowrank.tiles import LANES, from_tiles, to_tiles


def test_exact_observation_is_least_squares_against_the_other_devices():
    rng = np.random.default_rng(0)
    h, residual = rng.normal(size=(5, 3)), rng.normal(size=3)
    mean, variance = rng.normal(size=5), 10.0 ** rng.uniform(-3, 3, 5)

    def lanes(values):
        return np.repeat(np.float32(values)[..., None], LANES, axis=-1)

    prior = lanes([mean, variance])[:, None, :, None].copy()
    seen = np.empty_like(prior)
    arguments = lanes([h]), lanes([[residual]]), lanes([[0.3]]), prior, 0.0, lanes([[1]])
    observe_exactly(*arguments, seen, 0, 1)
    for k in range(5):
        others = np.arange(5) != k
        combiner = np.linalg.solve(
            h[others].T * variance[others] @ h[others] + 0.3 * np.eye(3), h[k]
        )
        expected = mean[k] + combiner @ residual / (combiner @ h[k]), 1 / (combiner @ h[k])
        np.testing.assert_allclose(seen[:, 0, k, 0, 0], expected, rtol=1e-4)


@pytest.mark.parametrize("claimed", [1, 0.01], ids=["honest", "overconfident"])
@pytest.mark.parametrize(("devices", "antennas"), [(30, 3), (100, 8)], ids=["exact", "pooled"])
def test_reported_noise_is_the_real_error_whatever_the_priors_claim(devices, antennas, claimed):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8, 70, devices))
    h = complex_normal(rng, (70, antennas, devices), 9)
    y = np.einsum("nmk,snk->snm", h, x) + complex_normal(rng, (8, 70, antennas), 4)
    guess = x + rng.normal(size=x.shape)
    prior = np.stack([to_tiles(v.transpose(1, 2, 0)) for v in (guess, np.full(x.shape, claimed))])
    seen = np.empty_like(prior)
    LmmseStage(y, h, 4.0, 0.0).observe(prior, seen)
    value, noise = (from_tiles(part, 70) for part in seen)
    assert np.mean((value - x) ** 2) == pytest.approx(noise.mean(), rel=0.1)
    assert abs(np.mean((value - x) * (guess - x))) < 0.05  # its own prior does not leak in

"""The compiled transceiver design against the same alternation in plain NumPy, in float64."""

import numpy as np
import pytest

from dsp.aircomp import regularised_inversion
from dsp.seeds import complex_normal
from receivers.combiner import mmse_combiner


def plain_combiner(h, noise, a, iterations):
    gains = np.mean(np.abs(h) ** 2, axis=(0, 1), dtype=float)
    level = np.sqrt(gains.mean())
    h, true_noise = h.astype(complex) / level, np.maximum(noise / level**2, 1e-9)
    early = max(iterations - 1, 0) if h.shape[1] > 1 else 0
    pretended = np.geomspace(2, 0.02, early) * (gains / level**2 / a**2).min()
    f, mu = h.sum(axis=2) + 1e-6, np.zeros(len(a))
    for _ in range(4):
        weights = a**2 / np.sum(np.abs(h) ** 2, axis=1)
        f = np.einsum("nmk,nk,nlk,nl->nm", h, weights, h.conj(), f)
        f /= np.linalg.norm(f, axis=1, keepdims=True)
    for step in range(iterations + 1):
        noise = np.maximum(true_noise, pretended[step]) if step < early else true_noise
        e = np.einsum("nm,nmk->nk", f.conj(), h)
        gain, price = np.abs(e) ** 2, np.mean(np.abs(f) ** 2 @ noise)
        for _ in range(3):
            spent, falling = (np.mean(gain / (gain + mu) ** n, axis=0) for n in (2, 3))
            phi = 1 / (a * np.sqrt(spent))
            slope = phi * falling / spent
            bottoms = phi - slope * mu
            order = np.argsort(bottoms)
            water = min((price + np.cumsum((bottoms / slope)[order])) / np.cumsum(1 / slope[order]))
            mu = np.maximum(water - bottoms, 0) / slope
        if step == iterations:
            return f / water / level
        arriving = h * (e.conj() / (gain + mu) * a * water)[:, None]
        covariance = arriving @ arriving.conj().mT + np.diag(noise)
        covariance += 1e-6 * np.einsum("nmm->n", covariance)[:, None, None] * np.eye(len(noise))
        best = np.linalg.solve(covariance, (arriving @ a)[..., None])[..., 0]
        f, mu = best + 0.8 * (step < early) * (best - f / water), mu / water**2


def drawn(shape, noise_power, gain=1.0):
    rng = np.random.default_rng(0)
    noise = gain * noise_power * rng.uniform(0.5, 2, shape[1])
    return complex_normal(rng, shape, gain), noise, rng.uniform(0.2, 1, shape[2])


@pytest.mark.parametrize("shape", [(1, 1, 1), (64, 1, 5), (37, 4, 9), (3, 16, 20), (21, 7, 2)])
@pytest.mark.parametrize(("noise_power", "gain"), [(1, 1), (0.1, 1e-18), (1e4, 1e8)])
@pytest.mark.parametrize("iterations", [0, 1, 16])
def test_it_equals_the_plain_alternation(shape, noise_power, gain, iterations):
    arguments = *drawn(shape, noise_power, gain), iterations
    found, plain = mmse_combiner(*arguments)[0], plain_combiner(*arguments)
    assert (found.shape, found.dtype) == (shape[:2], np.complex64)
    assert np.linalg.norm(found - plain) < 1e-3 * np.linalg.norm(plain)


@pytest.mark.parametrize("noise_power", [1e-4, 0])
def test_a_singular_covariance_costs_no_accuracy(noise_power):
    """With more antennas than devices, rounding decides the part of f that meets no signal."""
    h, noise, a = drawn((50, 32, 3), noise_power)

    def error(f):
        e = np.einsum("nm,nmk->kn", f.conj(), h) / a[:, None]
        arrived = np.array([own * regularised_inversion(own, np.ones(50), 50) for own in e])
        return np.mean(a**2 @ np.abs(arrived - 1) ** 2 + np.abs(f) ** 2 @ noise)

    found, plain = map(error, (mmse_combiner(h, noise, a, 16)[0], plain_combiner(h, noise, a, 16)))
    assert found == pytest.approx(plain, rel=0.01, abs=1e-10)


def test_no_channel_gives_no_combiner():
    h, noise, a = drawn((9, 2, 3), 1)
    assert not mmse_combiner(0 * h, noise, a, 4)[0].any()

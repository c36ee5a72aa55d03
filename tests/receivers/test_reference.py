"""Proposition 1 by Monte Carlo, and that the plain algorithm's stopping rule follows from it."""

import numpy as np
import pytest

from receivers.reference import algorithm_1

S = 0.5
H = np.random.default_rng(1).normal(size=(6, 5)) / np.sqrt(2)
POWERS = np.array([9.0, 4.0, 1.0, 2.0, 0.5])
SUPPORT = [0, 1, 2]


def omega(chosen):
    return np.linalg.inv(H[:, chosen] * POWERS[chosen] @ H[:, chosen].T + S * np.eye(len(H)))


def mean_residual_energy(chosen):
    """Of y − Hx̂, with x̂ the LMMSE estimate of the chosen devices, found without Ω."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=(len(SUPPORT), 200_000)) * np.sqrt(POWERS[SUPPORT, None])
    y = H[:, SUPPORT] @ x + rng.normal(size=(len(H), x.shape[1])) * np.sqrt(S)
    h = H[:, chosen]
    estimate = np.linalg.solve(h.T @ h + np.diag(S / POWERS[chosen]), h.T @ y)
    return np.square(y - h @ estimate).sum(axis=0).mean()


def test_expected_residual_with_exactly_the_support():
    assert mean_residual_energy(SUPPORT) == pytest.approx(S**2 * omega(SUPPORT).trace(), rel=0.01)


def test_expected_residual_with_one_device_too_many():
    before, after = omega(SUPPORT), omega([*SUPPORT, 3])
    gamma = 1 + POWERS[3] * H[:, 3] @ before @ H[:, 3]
    expected = S**2 * (after.trace() - (before.trace() - after.trace()) / gamma)
    assert mean_residual_energy([*SUPPORT, 3]) == pytest.approx(expected, rel=0.01)
    assert expected < 0.97 * S**2 * after.trace()  # so the test tells the two formulas apart


def test_expected_residual_with_devices_missing():
    missing = sum(POWERS[k] * np.sum((omega([0]) @ H[:, k]) ** 2) for k in (1, 2))
    expected = S**2 * (omega([0]).trace() + missing)
    assert mean_residual_energy([0]) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(("excess", "kept"), [(0.999, False), (1.001, True)])
def test_the_rule_fires_midway_between_the_two_expected_residuals(excess, kept):
    # One device on the first of two axes, with α = 4. The second axis sets ‖r‖².
    gamma = 1 + 4 / S
    before, after = 2 / S, 1 / S + 1 / (S + 4)
    midway = S**2 * (after + after - (before - after) / gamma) / 2
    y = np.array([2, np.sqrt(excess * midway - (2 / gamma) ** 2)])
    h, shrunk = np.array([[1.0], [0.0]]), 2 * 4 / (4 + S)
    assert algorithm_1(y, h, S) == pytest.approx([shrunk * kept])
    # The device's squared correlation is 4/S = 8 times what noise would give.
    assert algorithm_1(y, h, S, significance=7.9) == pytest.approx([shrunk])
    assert algorithm_1(y, h, S, significance=8.1) == pytest.approx([shrunk * kept])

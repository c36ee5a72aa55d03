"""The options of `separate`, and the disturbances that they are tried on."""

import numpy as np
import pytest
from scipy import stats

import airgrad
from testbed.config import load_config
from testbed.links.updates import adversaries, received_weights

EXACT = {"antennas": 8, "noise": 0, "receiver": "lmmse"}


@pytest.mark.parametrize("receiver", ["lmmse", "perfect"])
@pytest.mark.parametrize("devices", [5, 10])
def test_the_rules_are_those_of_numpy_and_scipy(means, gaussian, devices, receiver):
    gradients = gaussian(devices) * np.arange(1, devices + 1, dtype="f4")[:, None]
    keys = EXACT | {"receiver": receiver}
    (median,) = means("separate", gradients, options={"rule": "median"}, **keys)
    (trimmed,) = means("separate", gradients, options={"rule": "trimmed"}, **keys)
    np.testing.assert_allclose(median.mean, np.median(gradients, axis=0), atol=2e-3)
    np.testing.assert_allclose(trimmed.mean, stats.trim_mean(gradients, 0.2), atol=2e-3)


def test_a_weight_counts_as_that_many_devices(means, gaussian):
    gradients, weights = gaussian(4), [1, 2, 3, 4]
    (result,) = means(
        "separate", gradients, weights, options={"rule": "trimmed", "trim": 0.1}, **EXACT
    )
    np.testing.assert_allclose(
        result.mean, stats.trim_mean(gradients.repeat(weights, 0), 0.1), atol=2e-3
    )


@pytest.mark.parametrize(("rule", "reached"), [("mean", 3 * 2048), ("median", 2048)])
def test_keep_saves_airtime_and_is_right_over_a_rotation(means, gaussian, rule, reached):
    gradients = gaussian(3, 8192)
    results = means("separate", gradients, options={"keep": 0.25, "rule": rule}, rounds=4, **EXACT)
    assert results[0].figures.airtime_s == pytest.approx((5 + 2) * 1056 / 2e6)
    assert np.count_nonzero(results[0].mean) == reached
    found = np.mean([result.mean for result in results], axis=0)
    np.testing.assert_allclose(found, getattr(np, rule)(gradients, axis=0), atol=5e-3)


def test_a_quarter_of_the_entries_still_learns():
    keys = {"link": "model", "devices": 20, "antennas": 16, "batch": 32, "receiver": "lmmse"}
    whole, part = (
        airgrad.run(options={"keep": keep}, learning={"partition": "dirichlet"}, **keys).rounds[-1]
        for keep in (1, 0.25)
    )
    assert part["accuracy"] > whole["accuracy"] - 0.03 > 0.8


def test_adversaries_flip_or_send_noise(means, gaussian):
    gradients, adversary = gaussian(5), {"share": 0.4, "scale": 10}
    liars = adversaries(load_config(None, {"devices": 5, "adversary": adversary}))
    factors = np.where(np.isin(range(5), liars), -10, 1)
    assert len(liars) == 2
    (flipped,) = means("separate", gradients, adversary=adversary, **EXACT)
    np.testing.assert_allclose(flipped.mean, factors @ gradients / 5, atol=5e-3)
    (noisy,) = means("separate", gradients, adversary=adversary | {"attack": "noise"}, **EXACT)
    rest = noisy.mean - (factors > 0) @ gradients / 5
    assert rest.var() == pytest.approx(2 * 100 / 25, rel=0.1)
    assert abs(np.corrcoef(rest, gradients[liars[0]])[0, 1]) < 0.1


@pytest.mark.medium
def test_the_median_learns_where_the_mean_does_not():
    keys = {"link": "model", "devices": 20, "antennas": 32, "batch": 32, "receiver": "lmmse"}
    keys |= {"learning": {"partition": "iid"}}
    attack = {"adversary": {"share": 0.2, "scale": 10}}
    honest, plain, median = (
        airgrad.run(**keys | more).rounds[-1]["accuracy"]
        for more in ({}, attack, attack | {"options": {"rule": "median"}})
    )
    assert median > honest - 0.03 > 0.8
    assert plain < 0.5


@pytest.mark.parametrize("fading", [False, True])
def test_the_downlinks_error(gaussian, fading):
    config = load_config(None, {"downlink": {"snr_db": 10, "fading": fading}})
    weights = 7 * gaussian(1, 8191)[0]
    copies = np.array([received_weights(config, weights, 1, device) for device in range(20)])
    gain = stats.expon.expect(lambda x: x / (x + 0.1))  # of LMMSE, whose error is then 1/gain - 1
    expected = 1 / gain - 1 if fading else 0.1
    assert np.mean((copies - weights) ** 2) / 49 == pytest.approx(expected, rel=0.05)
    assert np.mean((copies.mean(axis=0) - weights) ** 2) / 49 == pytest.approx(
        expected / 20, rel=0.1
    )


def test_a_noisy_downlink_reaches_the_gradients():
    keys = {"link": "model", "receiver": "perfect", "devices": 4, "rounds": 2}
    clean, faint, loud = (
        airgrad.run(downlink={"snr_db": snr_db}, **keys).rounds[-1]["train_loss"]
        for snr_db in (None, 100, -10)
    )
    assert faint == pytest.approx(clean, rel=1e-3)
    assert loud > 1.1 * clean

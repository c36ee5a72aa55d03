from dataclasses import replace

import numpy as np
import pytest

import receivers
from dsp import payload

SHAPE, DEVICES = (12, 150), 12
WEAK, STRONG = slice(0, 1800), slice(1800, None)
SHARES = np.arange(1, DEVICES + 1) / 78


@pytest.fixture(scope="module")
def two_layers(send):
    """The devices agree on a weak layer of full rank, and differ on a strong one of rank 2."""
    rng = np.random.default_rng(0)
    weak = 0.1 * rng.normal(size=1800) + 0.05 * rng.normal(size=(DEVICES, 1800))
    strong = rng.normal(size=(DEVICES, 12, 2)) @ rng.normal(size=(DEVICES, 2, 150))
    gradients = np.hstack([weak, strong.reshape(DEVICES, -1)]) * rng.uniform(1, 3, (DEVICES, 1))
    layers = tuple(receivers.Layer(str(at), "dense", SHAPE, at) for at in (0, 1800))
    return send(gradients, layers, [16] * DEVICES, 2, 0.1), SHARES @ gradients


def _average(sent, x):
    return SHARES @ payload.rescale(sent.side.to_gradients(x), sent.side.norms)


def _gain(found, truth, part):
    return found[part] @ truth[part] / (truth[part] @ truth[part])


def _nmse_db(found, truth):
    return 10 * np.log10(np.sum((found - truth) ** 2) / np.sum(truth**2))


def test_a_weak_layer_keeps_its_size_in_the_mean_but_not_in_the_devices_estimates(two_layers):
    sent, truth = two_layers
    found = sent.recover(SHARES)
    assert _gain(_average(sent, found.x), truth, WEAK) < 0.5
    assert _gain(found.mean, truth, STRONG) > 0.85
    assert _gain(found.mean, truth, WEAK) == pytest.approx(
        _gain(found.mean, truth, STRONG), abs=0.1
    )


def test_each_layer_of_the_mean_has_less_noise_than_lmmse_s(two_layers):
    sent, truth = two_layers
    means = sent.recover(SHARES).mean, _average(sent, receivers.lmmse(sent.y, sent.h, 0.1))
    for part in WEAK, STRONG:
        ours, linear = (_nmse_db(m[part] / _gain(m, truth, STRONG), truth[part]) for m in means)
        assert ours < linear - 10


@pytest.mark.parametrize(("batch", "noise_var"), [(1, 0.1), (3, 1e-4)])
def test_no_noise_is_put_back_where_the_priors_miss_nothing(dense, send, batch, noise_var):
    gradients, layers = dense([batch] * DEVICES)
    sent = send(gradients, layers, [batch] * DEVICES, 4, noise_var)
    found, truth = sent.recover(SHARES), SHARES @ gradients
    assert _nmse_db(found.mean, truth) < _nmse_db(_average(sent, found.x), truth) + 0.5 < -25


@pytest.mark.parametrize("noise_var", [0.01, 1, 1e4])
@pytest.mark.parametrize("said", [1, 32])
def test_without_any_structure_the_mean_is_about_lmmse_s(send, noise_var, said):
    gradients = np.random.default_rng(0).normal(size=(DEVICES, 1800))
    layers = (receivers.Layer("fc", "dense", SHAPE, 0),)
    sent, truth = send(gradients, layers, [said] * DEVICES, 2, noise_var), SHARES @ gradients
    linear = _average(sent, receivers.lmmse(sent.y, sent.h, noise_var))
    assert _nmse_db(sent.recover(SHARES).mean, truth) < _nmse_db(linear, truth) + 0.5


def test_a_drowned_device_does_not_drown_the_mean(two_layers):
    sent, truth = two_layers
    last = sent.side.to_symbols(sent.unit, len(sent.h))[..., -1]
    h = sent.h * np.append(np.ones(DEVICES - 1), 1e-3)
    y = sent.y - np.einsum("nm,sn->snm", (sent.h - h)[..., -1], last)
    found = replace(sent, y=y, h=h).recover(SHARES)
    assert _nmse_db(found.mean, truth) < -3
    assert found.error[-1] > 0.9 > 0.1 > found.error[:-1].max()


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_mean_follows_the_gradients_scale(two_layers, scale):
    sent, _ = two_layers
    scaled = replace(sent, side=replace(sent.side, norms=sent.side.norms * scale))
    means = scaled.recover(SHARES).mean / scale, sent.recover(SHARES).mean
    np.testing.assert_allclose(*means, atol=1e-4)


@pytest.mark.parametrize(("batch", "antennas"), [(1, 2), (4, 2), (16, 1)])
def test_its_own_estimate_of_the_error_is_within_3_db(dense_frame, batch, antennas):
    sent = dense_frame([batch] * DEVICES, antennas, 0.3)
    found = sent.recover(SHARES)
    assert 10 * np.log10(found.error.mean()) == pytest.approx(sent.nmse_db(found.x), abs=3)


@pytest.mark.parametrize("shares", [SHARES[:-1], -SHARES, SHARES * np.nan])
def test_bad_shares_are_refused(two_layers, shares):
    with pytest.raises(ValueError, match="for each of the 12 devices"):
        two_layers[0].recover(shares)

"""Each scheme against its formula. K devices, M antennas, noise power s, h ~ CN(0, 1)."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from dsp.ofdm import Ofdm
from testbed.config import load_config
from testbed.setup.channels import channel_source


def mse(results, gradients):
    return np.mean([(result.mean - gradients.mean(axis=0)) ** 2 for result in results])


def wrong(results):
    return np.mean([result.mean < 0 for result in results])


def split(right, against, entries=2048):
    return np.float32([1] * right + [-1] * against)[:, None] * np.ones(entries, np.float32)


@pytest.mark.parametrize(("threshold", "noise"), [(0.1, 0.5), (0.6, 4.0)])
def test_truncated(means, gaussian, threshold, noise):
    """(Kq + s/2ρ) / K² with one real entry a symbol. Two entries share its power: s/ρ."""
    devices, q, rho = 6, 1 - np.exp(-threshold), 1 / special.exp1(threshold)
    keys = {"options": {"threshold": threshold, "compensate": False}, "rounds": 60, "noise": noise}
    both = gaussian(devices)
    results = means("truncated", both, **keys)
    assert mse(results, both) == pytest.approx((devices * q + noise / rho) / devices**2, rel=0.04)

    real = np.zeros((devices, 4096), np.float32)
    real[:, ::2] = both
    results = means("truncated", real, frame={"permute": False}, **keys)
    error = np.mean([(result.mean[::2] - both.mean(axis=0)) ** 2 for result in results])
    assert error == pytest.approx((devices * q + noise / (2 * rho)) / devices**2, rel=0.04)


def test_truncated_spends_the_budget_on_average(means, gaussian):
    results = means("truncated", gaussian(1), rounds=150)
    powers = [10 ** (result.figures.power_db / 10) for result in results]
    assert np.mean(powers) == pytest.approx(1, abs=0.03)
    assert max(powers) > 1.1


@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize("noise", [1e-4, 1e-2, 1.0])
def test_aircomp_is_no_worse_than_zero_forcing(means, gaussian, zero_forcing_cost, antennas, noise):
    """s‖f‖²/η on a flat channel, with the best f that a search finds."""
    devices, gradients = 3, gaussian(3, 60_000)
    keys = {"antennas": antennas, "channel": {"taps": 1}}
    results = means("aircomp", gradients, noise=noise, rounds=3, **keys)
    channels = channel_source(load_config(None, keys | {"devices": devices}))
    for number, result in enumerate(results, 1):
        best = zero_forcing_cost(channels.draw(number)[0], starts=4)
        # A symbol of unit power holds two entries of unit power, and the mean is the sum over K.
        assert mse([result], gradients) <= 1.03 * noise * best / devices**2


def test_aircomp_reaches_the_optimum_on_one_antenna(means, gaussian):
    """With a flat channel the weak devices send at full power, and one scale is left to search."""
    devices, noise, gradients = 8, 0.5, gaussian(8, 60_000)
    (result,) = means("aircomp", gradients, noise=noise, channel={"taps": 1})
    config = load_config(None, {"devices": devices, "antennas": 1, "channel.taps": 1})
    h, scales = np.abs(channel_source(config).draw(1).ravel()), np.linspace(0.01, 10, 5000)
    errors = (np.minimum(scales[:, None] * h - 1, 0) ** 2).sum(axis=1) + noise * scales**2
    assert mse([result], gradients) == pytest.approx(errors.min() / devices**2, rel=0.03)


@pytest.mark.parametrize(("devices", "antennas", "noise"), [(5, 8, 3.0), (12, 3, 0.1)])
def test_blind(means, gaussian, devices, antennas, noise):
    """(K + sₑ)(Σ|x|² + s) / MK², here with a known channel and Σ|x|² = K."""
    gradients = gaussian(devices)
    results = means("blind", gradients, antennas=antennas, noise=noise, rounds=60)
    expected = devices * (devices + noise) / (antennas * devices**2)
    assert mse(results, gradients) == pytest.approx(expected, rel=0.05)


def test_blind_with_an_estimated_channel(means, gaussian):
    """One pilot symbol on N subcarriers leaves sₑ = s · taps / N of a fitted response."""
    devices, antennas, noise, gradients = 2, 64, 8.0, gaussian(2)
    frame = {"fft_size": 128, "pilot_symbols": 1}
    keys = {"antennas": antennas, "noise": noise, "rounds": 40, "frame": frame}
    known, estimated = (
        mse(means("blind", gradients, csi=csi, **keys), gradients) for csi in ("perfect", "pilots")
    )
    assert known == pytest.approx(devices * (devices + noise) / (antennas * devices**2), rel=0.05)
    # The estimator drops the delay patterns that do not stand out, which it may not do here.
    expected = (devices + noise * 32 / 128) * (devices + noise) / (antennas * devices**2)
    assert 1.3 * known < estimated < 2 * expected


@pytest.mark.parametrize(("right", "against", "noise"), [(5, 2, 1.0), (3, 0, 6.0)])
def test_vote(means, right, against, noise):
    results = means("vote", split(right, against), noise=noise, rounds=40)
    expected = (2 * against + noise) / (2 * (right + against) + 2 * noise)
    assert wrong(results) == pytest.approx(expected, abs=0.012)


@pytest.mark.parametrize(
    ("right", "against", "threshold", "noise"), [(4, 2, 0.1, 1), (3, 1, 0.7, 3)]
)
def test_onebit(means, right, against, threshold, noise):
    keys = {"options": {"threshold": threshold}, "noise": noise, "rounds": 60}
    survives, rho = np.exp(-threshold), 1 / special.exp1(threshold)
    expected = sum(
        stats.binom.pmf(i, right, survives)
        * stats.binom.pmf(j, against, survives)
        * stats.norm.sf((i - j) * np.sqrt(rho / noise))
        for i, j in itertools.product(range(right + 1), range(against + 1))
    )
    assert wrong(means("onebit", split(right, against), **keys)) == pytest.approx(
        expected, abs=0.01
    )


@pytest.mark.parametrize(("right", "against", "noise"), [(4, 1, 0.5), (2, 3, 5.0)])
def test_energy(means, right, against, noise):
    """Each device spends an energy of 2 on an entry of 1, so the sum is 2K times the mean."""
    results = means("energy", split(right, against), noise=noise, rounds=60)
    sums = 2 * (right + against) * np.array([result.mean for result in results])
    variance = (2 * right + noise) ** 2 + (2 * against + noise) ** 2
    assert sums.mean() == pytest.approx(2 * (right - against), abs=0.2)
    assert sums.var() == pytest.approx(variance, rel=0.07)


@pytest.mark.parametrize("bits", [2, 6])
def test_digital_sends_as_many_entries_as_its_share_of_the_capacity_holds(means, gaussian, bits):
    devices, entries, gradients = 4, 4096, gaussian(4, 4096)
    (result,) = means("digital", gradients, [0, 0, 1, 0], antennas=2, options={"bits": bits})
    config = load_config(
        None, {"devices": devices, "antennas": 2, "channel.taps": 32, "frame.pilot_window": 32}
    )
    h = Ofdm().response(channel_source(config).draw(1))[np.arange(2, entries, devices) % 1024, :, 2]
    capacity = np.log2(1 + devices * (np.abs(h) ** 2).sum(axis=1)).sum()
    kept = np.flatnonzero(result.mean)

    def cost(count):
        return special.comb(entries, count, exact=True).bit_length() + 64 + count * bits

    assert cost(len(kept)) - 1 <= capacity < cost(len(kept) + 1)
    assert set(kept) == set(np.argsort(-np.abs(gradients[2]))[: len(kept)])
    assert len(np.unique(result.mean[kept])) <= 2**bits

"""The baselines in the literature's usual set-up: flat or selective fading, with path loss.

K devices with mean gains b, M antennas, noise power s.
"""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import airgrad
from dsp.aircomp import too_weak
from testbed.config import load_config
from testbed.schemes import BUILT_IN
from testbed.setup.channels import channel_source

LOSSES_DB = [0, 3, 6, 10]
GAINS = 10 ** (-np.array(LOSSES_DB) / 10)
SMALL = {"fft_size": 64, "prefix": 16, "pilot_window": 8}
EVENING_OUT = ("truncated", "onebit", "blind", "vote", "energy")
fading = pytest.mark.parametrize(
    ("taps", "rounds"), [pytest.param(1, 1500, marks=pytest.mark.medium), (8, 200)]
)
pytestmark = pytest.mark.filterwarnings("ignore:csi", "ignore:.*unequally", "ignore:.*too many")


@pytest.fixture
def lossy(means):
    def exchange(scheme, gradients, taps, rounds, **keys):
        channel = {"taps": taps, "path_loss_db": LOSSES_DB}
        return means(scheme, gradients, rounds=rounds, channel=channel, frame=SMALL, **keys)

    return exchange


def mse(results, gradients):
    return np.mean([(result.mean - gradients.mean(axis=0)) ** 2 for result in results])


def nmse_db(results):
    return 10 * np.log10(np.mean([10 ** (r.figures.mean_nmse_db / 10) for r in results]))


def orthogonal(devices, entries=128):
    """Rows of unit power, as independent ones are on average."""
    rows = np.random.default_rng(0).standard_normal((entries, devices))
    return np.float32(np.linalg.qr(rows)[0].T * np.sqrt(entries))


def votes(*signs):
    return np.float32(signs)[:, None] * np.ones(128, np.float32)


def weights_by_regression(mean, gradients):
    return np.linalg.lstsq(gradients.T / len(gradients), mean)[0]


def reported(figures):
    return np.array([figures.effective_weights.get(str(d), 1) for d in figures.heard])


@fading
def test_truncated(lossy, taps, rounds):
    """(Kq + s/ρ) / K², where the weakest device sets ρ = b / E₁(threshold)."""
    gradients, options = orthogonal(4), {"threshold": 0.3, "compensate": False}
    results = lossy("truncated", gradients, taps, rounds, noise=0.1, options=options)
    expected = (4 * (1 - np.exp(-0.3)) + 0.1 * special.exp1(0.3) / GAINS.min()) / 16
    assert mse(results, gradients) == pytest.approx(expected, rel=0.05)
    assert results[-1].figures.mean_power_db == pytest.approx(0, abs=0.3)
    assert not results[-1].figures.over_budget


@fading
def test_onebit(lossy, taps, rounds):
    results = lossy("onebit", votes(1, -1, 1, 1), taps, rounds, noise=0.1)
    survives, rho = np.exp(-0.1), GAINS.min() / special.exp1(0.1)
    expected = sum(
        stats.binom.pmf(i, 3, survives)
        * stats.binom.pmf(j, 1, survives)
        * stats.norm.sf((i - j) * np.sqrt(rho / 0.1))
        for i, j in itertools.product(range(4), range(2))
    )
    assert np.mean([result.mean < 0 for result in results]) == pytest.approx(expected, abs=0.012)


@fading
def test_blind(lossy, taps, rounds):
    """With data and pilots levelled, it is the case of equal gains at the weakest one's SNR."""
    gradients = orthogonal(4)
    results = lossy("blind", gradients, taps, rounds, antennas=4, noise=0.2)
    assert mse(results, gradients) == pytest.approx((4 + 0.2 / GAINS.min()) / (4 * 4), rel=0.07)


@fading
def test_energy(lossy, taps, rounds):
    """Every device arrives with an energy of 2b, where b is the weakest one's."""
    results = lossy("energy", votes(1, -1, 1, 1), taps, rounds, noise=0.1)
    estimates = np.array([result.mean for result in results], float)
    assert estimates.mean() == pytest.approx(0.5, abs=0.04)
    # In flat fading a pair of subcarriers shares its fade, but no device is on both.
    noise = 0.1 / GAINS.min()
    assert estimates.var() == pytest.approx(((6 + noise) ** 2 + (2 + noise) ** 2) / 64, rel=0.1)


@fading
def test_vote(lossy, taps, rounds):
    results = lossy("vote", votes(1, -1, 1, 1), taps, rounds, noise=0.1)
    noise = 0.1 / GAINS.min()
    wrong = np.mean([result.mean < 0 for result in results])
    assert wrong == pytest.approx((2 + noise) / (8 + 2 * noise), abs=0.02)


@pytest.mark.parametrize("antennas", [1, 3])
def test_zero_forcing_on_a_flat_channel(means, zero_forcing_cost, antennas):
    """s · min over f of max over k of ‖f‖² / |fᴴhₖ|², over K²."""
    gradients, channel = orthogonal(4, 20_480), {"taps": 1, "path_loss_db": LOSSES_DB}
    keys = {"antennas": antennas, "channel": channel}
    results, quick = (
        means("aircomp", gradients, noise=0.1, rounds=3, options={"unbiased": True} | more, **keys)
        for more in ({"iterations": 400}, {})
    )
    assert nmse_db(quick) < nmse_db(results) + 0.6
    channels = channel_source(load_config(None, keys | {"devices": 4}))
    for number, result in enumerate(results, 1):
        best = zero_forcing_cost(channels.draw(number)[0], starts=6)
        assert mse([result], gradients) == pytest.approx(0.1 * best / 16, rel=0.08)
        assert result.figures.power_db == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(
    ("scheme", "options"),
    [("aircomp", {}), ("aircomp", {"unbiased": True}), ("truncated", {"threshold": 0.7})],
)
@pytest.mark.parametrize("taps", [1, 8])
def test_the_effective_weights_are_those_in_the_mean(means, scheme, options, taps):
    gradients, channel = orthogonal(6, 30_720), {"taps": taps, "path_loss_db": [0] * 3 + [15] * 3}
    (result,) = means(scheme, gradients, antennas=2, noise=0.1, channel=channel, options=options)
    found = weights_by_regression(result.mean, gradients)
    np.testing.assert_allclose(reported(result.figures), found, atol=0.09)
    assert result.figures.least_weight == pytest.approx(found.min(), abs=0.09)
    assert (result.figures.effective_weights == {}) == ("unbiased" in options)


def test_a_receiver_that_favours_strong_devices_shows_it_too(means):
    gradients, channel = orthogonal(4, 8192), {"path_loss_db": [0, 0, 20, 20]}
    (result,) = means("separate", gradients, antennas=4, receiver="lmmse", channel=channel)
    found = weights_by_regression(result.mean, gradients)
    np.testing.assert_allclose(reported(result.figures), found, atol=0.05)
    assert found[2] < 0.2 < 0.8 < found[0]


def test_the_bias_of_mmse_gets_a_warning_with_its_remedy(means):
    keys = {"antennas": 4, "rounds": 8, "channel": {"path_loss_db": [0] * 10 + [20] * 10}}
    with pytest.warns(UserWarning, match=r"0\.1\d for device 1\d and 0\.9\d.*options\.unbiased"):
        means("aircomp", orthogonal(20, 2048), **keys)


@pytest.mark.parametrize("scheme", BUILT_IN)
@pytest.mark.parametrize(
    ("taps", "doppler_hz", "losses_db"),
    [
        (1, None, [0] * 4),
        *(
            pytest.param(*case, marks=pytest.mark.medium)
            for case in itertools.product((1, 8), (None, 40), ([0] * 4, LOSSES_DB))
            if case != (1, None, [0] * 4)
        ),
    ],
)
def test_a_tiny_change_of_a_key_makes_a_tiny_change(means, scheme, taps, doppler_hz, losses_db):
    def outcome(**changes):
        channel = {"taps": taps, "doppler_hz": doppler_hz, "path_loss_db": losses_db, "snr_db": 10}
        keys = {"rounds": 6, "antennas": 2, "csi": "pilots", "frame": SMALL}
        results = means(scheme, orthogonal(4, 512), channel=channel | changes, **keys)
        figures = [result.figures for result in results]
        assert (figures[-1].over_budget, figures[-1].large_side_information) == (False, False)
        spent = [[f.airtime_s, f.energy, f.side_bytes, len(f.heard)] for f in figures]
        return nmse_db(results), np.mean(spent, axis=0)

    error_db, spent = outcome()
    changes = [{"path_loss_db": [*losses_db[:3], losses_db[3] + 0.001]}, {"snr_db": 10.001}]
    changes += [{"correlation": 1e-6}, {"k_factor_db": -80}, {"interferer_db": -80}]
    if doppler_hz:
        changes.append({"doppler_hz": doppler_hz + 1e-4})
    if not any(losses_db):
        changes.append({"path_loss_db": None, "cell_radius_m": 100, "path_loss_exponent": 1e-5})
    for change in changes:
        other_db, others = outcome(**change)
        assert other_db == pytest.approx(error_db, abs=0.1), change
        assert others == pytest.approx(spent, rel=0.01), change


@pytest.mark.parametrize(
    ("scheme", "options"), [*((name, {}) for name in EVENING_OUT), ("aircomp", {"unbiased": True})]
)
def test_a_device_that_would_sink_the_scheme_is_left_out_with_the_reason(means, scheme, options):
    gradients, keys = orthogonal(8, 512), {"antennas": 4, "rounds": 10, "frame": SMALL}
    channel = {"taps": 8, "path_loss_db": [0] * 7 + [60]}
    results = means(scheme, gradients, channel=channel, options=options, **keys)
    without = means(scheme, gradients[:7], channel={"taps": 8}, options=options, **keys)
    assert nmse_db(results) == pytest.approx(nmse_db(without), abs=0.5)
    assert results[0].figures.heard == list(range(7))
    assert "too weak" in results[0].figures.left_out["7"]
    assert "device 7: too weak" in results[0].events[0]
    kept = means(scheme, gradients, channel=channel, options=options | {"leave_out_db": 99}, **keys)
    assert nmse_db(kept) > nmse_db(results) + 1


@pytest.mark.parametrize(
    ("losses_db", "snr_db", "left_out"),
    [
        ([0] * 20, -40, 0),
        ([0] * 10 + [20] * 10, 0, 0),
        ([-30] + [0] * 19, -20, 0),  # one device beside the antennas
        ([0] * 19 + [30], 0, 1),
        ([0] * 19 + [30], 40, 0),
        ([0] * 5 + [60] * 15, 0, 15),
    ],
)
def test_only_devices_that_cost_much_are_too_weak(losses_db, snr_db, left_out):
    gains = 10 ** (-np.array(losses_db) / 10)
    weak = too_weak(gains, 10 ** (-snr_db / 10), np.full(20, 0.05), 20)
    assert weak.tolist() == [False] * (20 - left_out) + [True] * left_out


def faint_rayleigh(antennas, devices, rng):
    h = rng.normal(size=(1, antennas, devices, 2)) @ [1, 1j] / np.sqrt(2)
    return h * np.sqrt(GAINS) * 1e-5


class ShowsGains(airgrad.schemes.Energy):
    def answer(self, block, channel):
        self.seen.append(block.mean_gains)
        return super().answer(block, channel)


def gains_seen(preset, rounds, **keys):
    ShowsGains.seen = []
    with airgrad.Uplink(preset, scheme=ShowsGains, devices=4, antennas=1, **keys) as uplink:
        figures = [uplink.mean(orthogonal(4)).figures for _ in range(rounds)]
    return ShowsGains.seen, figures


def test_the_mean_gains_of_a_users_model_and_of_a_file_are_known(tmp_path):
    channel = {"model": faint_rayleigh, "snr_db": 110}
    seen, _ = gains_seen("loopback", 2, link="model", channel=channel)
    np.testing.assert_allclose(seen, [1e-10 * GAINS] * 2, rtol=0.1)

    rng = np.random.default_rng(0)
    measured = np.array([faint_rayleigh(1, 4, rng) for _ in range(50)])
    np.save(tmp_path / "h.npy", measured)
    channel = {"file": tmp_path / "h.npy", "axes": ["snapshot", "delay", "antenna", "device"]}
    channel |= {"normalise": "none", "snr_db": 110}
    seen, _ = gains_seen("loopback", 2, link="model", channel=channel)
    np.testing.assert_allclose(seen[0], np.mean(np.abs(measured) ** 2, axis=(0, 1, 2)), rtol=1e-4)


@pytest.mark.medium
def test_on_radios_the_mean_gains_are_averaged_over_the_rounds():
    keys = {"channel": {"taps": 1, "snr_db": 15}, "sync": {"power_control": False}}
    seen, figures = gains_seen("impaired", 20, impairments={"path_loss_spread_db": 0}, **keys)
    snrs = 10 ** (np.array([f.device_snr_db for f in figures], float) / 10)
    assert np.median(np.nanmax(snrs, axis=1) / np.nanmin(snrs, axis=1)) > 5  # each round's fades
    ratios = [own for own in seen if len(own) == 4][-1] / np.nanmean(snrs, axis=0)
    np.testing.assert_allclose(ratios / ratios.mean(), 1, atol=0.25)


@pytest.mark.medium
@pytest.mark.parametrize("csi", ["pilots", "perfect"])
def test_blind_levels_its_pilots_over_iq_samples_too(means, csi):
    gradients, channel = orthogonal(4, 4096), {"taps": 10, "path_loss_db": LOSSES_DB}
    keys = {"antennas": 64, "noise": 0.01, "csi": csi, "channel": channel}
    model, zmq = (means("blind", gradients, link=link, **keys)[0] for link in ("model", "zmq"))
    np.testing.assert_allclose(weights_by_regression(zmq.mean, gradients), 1, atol=0.25)
    assert zmq.figures.mean_nmse_db == pytest.approx(model.figures.mean_nmse_db, abs=0.3)
    assert zmq.figures.device_energy == pytest.approx(model.figures.device_energy, rel=0.01)


@pytest.mark.medium
def test_blind_weights_the_devices_equally_on_free_running_radios():
    gradients, channel = orthogonal(4, 4096), {"path_loss_db": LOSSES_DB, "snr_db": 20}
    with airgrad.Uplink("impaired", scheme="blind", devices=4, antennas=16, channel=channel) as up:
        mean = np.mean([up.mean(gradients).mean for _ in range(4)], axis=0)
    np.testing.assert_allclose(weights_by_regression(mean, gradients), 1, atol=0.25)

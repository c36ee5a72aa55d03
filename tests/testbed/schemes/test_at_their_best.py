"""The options that a comparison switches on, and error feedback over a link that loses messages."""

import numpy as np
import pytest
from scipy import special

import airgrad
from dsp import quantise
from dsp.capacity import most_bits, shared_bits, successive_bits
from dsp.seeds import complex_normal
from testbed.links.model import ModelLink

pytestmark = pytest.mark.filterwarnings("ignore:csi", "ignore:channel.taps", "ignore:.*too many")


def nmse_db(results):
    return 10 * np.log10(np.mean([10 ** (r.figures.mean_nmse_db / 10) for r in results]))


@pytest.mark.parametrize("snr_db", [-10, 5, 20])
def test_the_automatic_threshold_reaches_the_least_error_of_the_closed_form(
    means, gaussian, snr_db
):
    noise, thresholds = 10 ** (-snr_db / 10), np.geomspace(1e-3, 3, 500)
    uncut = np.exp(-thresholds)
    least = np.min((1 - uncut) / uncut + noise * special.exp1(thresholds) / (10 * uncut**2))
    results = means(
        "truncated", gaussian(10), noise=noise, rounds=20, options={"threshold": "auto"}
    )
    assert nmse_db(results) == pytest.approx(10 * np.log10(least), abs=0.5)


@pytest.mark.parametrize("channel", [{"model": "awgn"}, {"k_factor_db": 6}, {"doppler_hz": 0}])
def test_outside_rayleigh_fading_it_keeps_the_budget_in_every_round(means, gaussian, channel):
    keys = {"channel": channel | {"taps": 1}, "options": {"threshold": "auto"}, "noise": 10}
    results = means("truncated", gaussian(6), rounds=4, **keys)
    assert [result.figures.power_db for result in results] == pytest.approx([0] * 4, abs=0.01)


@pytest.mark.parametrize("taps", [1, 16])
def test_combining_comes_near_aircomp_and_keeps_the_budget(means, gaussian, taps):
    keys = {"antennas": 4, "noise": 0.01, "rounds": 8, "channel": {"taps": taps}}
    best = {"threshold": "auto", "combine": True}
    combined = means("truncated", gaussian(10), options=best, **keys)
    assert nmse_db(combined) < nmse_db(means("truncated", gaussian(10), **keys)) - 12
    assert nmse_db(combined) == pytest.approx(
        nmse_db(means("aircomp", gaussian(10), **keys)), abs=1
    )
    assert combined[-1].figures.mean_power_db < 0.3


def test_onebit_counts_more_votes_right_with_all_antennas(means, gaussian):
    gradients = gaussian(9)

    def right(**options):
        results = means("onebit", gradients, antennas=4, noise=0.3, rounds=3, options=options)
        return np.mean([np.sign(r.mean) == np.sign(np.sign(gradients).sum(0)) for r in results])

    assert right(threshold="auto", combine=True) > 0.97 > 0.9 > right()


@pytest.mark.parametrize("shape", [(7, 1, 1), (7, 2, 5), (7, 6, 3)])
def test_successive_cancellation_reaches_the_sum_capacity(shape):
    h = complex_normal(np.random.default_rng(0), shape, 30)
    capacity = np.linalg.slogdet(np.eye(shape[1]) + h @ h.conj().mT)[1] / np.log(2)
    np.testing.assert_allclose(successive_bits(h).sum(axis=1), capacity, rtol=1e-4)
    assert shared_bits(h).sum() == pytest.approx(capacity.mean(), rel=1e-4)
    assert capacity.mean() <= most_bits(np.mean(np.abs(h) ** 2, axis=0))


def test_digital_with_sharing_carries_the_antennas_capacity(means, gaussian):
    """Of 8 devices on 4 antennas at 10 dB, E log₂ det(I + 10 HHᴴ) a resource."""
    h = complex_normal(np.random.default_rng(0), (4000, 4, 8), 10)
    capacity = np.linalg.slogdet(np.eye(4) + h @ h.conj().mT)[1].mean() / np.log(2)
    keys = {"antennas": 4, "noise": 0.1, "options": {"sharing": "all", "bits": 6}}
    (result,) = means("digital", gaussian(8, 8192), [1] + [0] * 7, **keys)
    sent = quantise.message_bits(8192, np.count_nonzero(result.mean), 6)
    assert sent == pytest.approx(8192 * capacity / 8, rel=0.08)
    assert result.figures.heard == list(range(8))
    assert result.figures.side_bytes == 2 * 4 * 8


@pytest.mark.parametrize("heavy_tails", [False, True])
@pytest.mark.parametrize("bits_an_entry", [0.05, 0.5, 2, 5, 11])
def test_the_automatic_bits_are_about_the_best(heavy_tails, bits_an_entry):
    rng, available = np.random.default_rng(0), 4096 * bits_an_entry
    values = np.float32(rng.standard_t(2, 4096) if heavy_tails else rng.standard_normal(4096))

    def error(count, bits):
        places, found = quantise.largest_quantised(values, count, bits)
        assert quantise.message_bits(4096, len(places), bits) <= available
        return np.sum(np.delete(values, places) ** 2) + np.sum((values[places] - found) ** 2)

    least = min(error(quantise.most_entries(4096, b, available), b) for b in range(1, 13))
    assert error(*quantise.best_message(values, available)) < 1.3 * least


def arrived(preset, gradients, rounds, **keys):
    """The sum of the means of one round with the gradients, and then of rounds with zeros."""
    with airgrad.Uplink(preset, devices=len(gradients), **keys) as uplink:
        results = [uplink.mean(gradients * (number == 0)) for number in range(rounds)]
    missing = sum(result.mean for result in results) - gradients.mean(axis=0)
    return np.sum(missing**2) / np.sum(gradients.mean(axis=0) ** 2), results


@pytest.mark.parametrize(
    ("link", "sharing"),
    [("model", 1), ("model", "all"), pytest.param("zmq", 1, marks=pytest.mark.medium)],
)
def test_digital_resends_what_was_lost(gaussian, link, sharing):
    channel = {"taps": 1, "doppler_hz": 300, "snr_db": 10}
    keys = {"link": link, "scheme": "digital", "antennas": 2, "options": {"sharing": sharing}}
    missing, results = arrived("loopback", gaussian(4, 1024), 30, channel=channel, **keys)
    assert sum(len(result.figures.left_out) for result in results) > 10
    assert missing < 1e-4


@pytest.mark.parametrize(
    ("scheme", "keys"),
    [("factors", {}), ("separate", {"top_k": 0.5}), ("digital", {"top_k": 0.5})],
)
def test_all_error_feedback_takes_back_a_round_that_was_lost(monkeypatch, scheme, keys):
    send, total = ModelLink._send, []

    def losing(link, manifest, delivery, ledger):
        if manifest.round == 1 and delivery:
            ledger.left_out |= dict.fromkeys(manifest.devices, "it fell over")
            return None
        return send(link, manifest, delivery, ledger)

    def once(entries, round):
        return np.linspace(-1, 2, entries)[None] * (round == 1)

    class Adding(getattr(airgrad.schemes, scheme.capitalize())):
        def decode(self, frames, block):
            total.append(super().decode(frames, block))
            return total[-1]

    monkeypatch.setattr(ModelLink, "_send", losing)
    set_up = {
        "link": "model",
        "devices": 1,
        "antennas": 4,
        "channel": {"snr_db": 60},
        "entries": 99,
    }
    options = {} if scheme == "separate" else {"error_feedback": True}
    airgrad.run(set_up, source=once, scheme=Adding, options=options, rounds=6, learning=keys)
    np.testing.assert_allclose(sum(own.mean for own in total), once(99, 1)[0], atol=0.01)

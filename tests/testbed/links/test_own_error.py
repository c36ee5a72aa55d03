"""The NMSE that a round estimates without the true gradients, against the scorer's."""

from ctypes.util import find_library

import numpy as np
import pytest

import airgrad
from airgrad import InputError, Uplink
from airgrad.schemes import AirComp
from dsp.nmse import sum_nmse
from testbed.report.metrics import mean_power_db

HARSH = pytest.param(
    "pluto-harsh",
    marks=[pytest.mark.slow, pytest.mark.skipif(not find_library("iio"), reason="needs libiio")],
)


def gradients(correlation, devices=6, entries=16_000):
    own = np.random.default_rng(1).normal(size=(devices + 1, entries))
    scales = np.geomspace(0.5, 2, devices)[:, None]
    return scales * (np.sqrt(correlation) * own[0] + np.sqrt(1 - correlation) * own[1:])


def one_round(vectors, **keys):
    keys = {"link": "model", "devices": len(vectors), "antennas": 4, "csi": "pilots"} | keys
    with Uplink(**keys) as uplink:
        return uplink.mean(vectors, np.arange(1, len(vectors) + 1)).figures


@pytest.mark.parametrize("correlation", [-0.3, 0, 0.8])
def test_the_error_of_a_sum_follows_the_correlation_of_its_terms(correlation):
    covariance = correlation + (1 - correlation) * np.eye(3)
    wanted, got, noise = np.array([1, 0.5, 0.8]), np.array([0.7, 0.4, 0.8]), 0.01
    true = ((got - wanted) @ covariance @ (got - wanted) + noise) / (wanted @ covariance @ wanted)
    assert sum_nmse(wanted, got, noise, got @ covariance @ got + noise) == pytest.approx(true)


@pytest.mark.parametrize("correlation", [0, 0.7])
@pytest.mark.parametrize("snr_db", [0, 20])
@pytest.mark.parametrize(
    "keys",
    [
        {"receiver": "lmmse"},
        {"receiver": "lmmse", "antennas": 2, "channel": {"cell_radius_m": 100}},
        {"receiver": "mrc"},
        {"scheme": "aircomp"},
        {"scheme": "aircomp", "antennas": 1, "channel": {"taps": 1}},
        {"scheme": "aircomp", "options": {"unbiased": True}},
        {"scheme": "truncated", "options": {"combine": True}},
        {"scheme": "blind", "antennas": 64},
        {"scheme": "energy", "antennas": 16},
    ],
    ids=str,
)
def test_on_the_model_link_it_is_near_the_true_error(keys, snr_db, correlation):
    channel = keys.get("channel", {}) | {"snr_db": snr_db}
    figures = one_round(gradients(correlation), **keys | {"channel": channel})
    assert figures.estimated_mean_nmse_db == pytest.approx(figures.mean_nmse_db, abs=2)
    if "receiver" in keys:
        assert figures.estimated_nmse_db == pytest.approx(figures.nmse_db, abs=0.5)


def test_it_needs_no_true_gradient():
    scored, blind = (one_round(gradients(0), network={"score": on}) for on in (True, False))
    assert blind.mean_nmse_db is None
    assert blind.estimated_mean_nmse_db == scored.estimated_mean_nmse_db is not None


class Doubled(AirComp):
    def decode(self, frames, block):
        return 2 * super().decode(frames, block)


class Confident(Doubled):
    value = 0.01

    def estimate_nmse(self, frames, block, estimate):
        return self.value


class InDecibels(Confident):
    value = -20


@pytest.mark.parametrize(
    "keys",
    [
        *({"scheme": scheme} for scheme in ("vote", "onebit", "digital", "error-free", Doubled)),
        {"options": {"rule": "median"}},
        {"options": {"keep": 0.5}},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*change")
def test_where_the_samples_cannot_show_the_error_there_is_no_estimate(keys):
    assert one_round(gradients(0, entries=2000), **keys).estimated_mean_nmse_db is None


def test_a_scheme_may_give_its_own():
    assert one_round(gradients(0), scheme=Confident).estimated_mean_nmse_db == -20
    with pytest.raises(InputError, match="not in dB"):
        one_round(gradients(0), scheme=InDecibels)


@pytest.mark.parametrize("preset", [pytest.param("impaired", marks=pytest.mark.medium), HARSH])
@pytest.mark.parametrize("snr_db", [10, 20, 30])
@pytest.mark.parametrize(
    "keys", [{"receiver": "lmmse"}, {"scheme": "aircomp", "radio": {"shared_clock": True}}], ids=str
)
def test_on_radios_it_is_within_three_decibels(preset, snr_db, keys):
    rounds = airgrad.run(preset, rounds=3, seed=5, impairments={"snr_db": snr_db}, **keys).rounds
    scored = [line for line in rounds if line["heard"]]
    true_db, own_db = (
        [line[f"{prefix}mean_nmse_db"] for line in scored] for prefix in ("", "estimated_")
    )
    assert own_db == pytest.approx(true_db, abs=3)
    assert mean_power_db(own_db) == pytest.approx(mean_power_db(true_db), abs=1.5)

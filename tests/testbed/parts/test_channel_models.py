"""`channel.model`: the user's taps reach the antennas as they are, on every simulated link."""

import numpy as np
import pytest

import airgrad
from testbed.config import load_config
from testbed.setup.channels import channel_source

GRADIENTS = np.random.default_rng(0).standard_normal((3, 2048), np.float32)
both_links = pytest.mark.parametrize(
    "link", ["model", pytest.param("zmq", marks=pytest.mark.medium)]
)


def figures(count=1, preset="loopback", antennas=4, **keys):
    with airgrad.Uplink(preset, devices=3, antennas=antennas, **keys) as uplink:
        return [uplink.mean(GRADIENTS).figures for _ in range(count)]


@both_links
def test_the_gain_is_kept_and_each_round_has_its_own(link):
    def growing(round, antennas):
        return np.ones((1, antennas, 1)) * [1, 0.1j, 10] * round

    channel = {"model": growing, "snr_db": 20, "path_loss_db": [0, 0, 5]}
    for number, each in enumerate(figures(3, link=link, channel=channel), 1):
        expected = np.array([20, 0, 35]) + 20 * np.log10(number)
        np.testing.assert_allclose(each.device_snr_db, expected, atol=0.3)


@both_links
def test_the_example_fading_model(examples, rounds, link):
    channel = {"model": "custom_parts:nakagami", "model_options": {"m": 3}}
    source = channel_source(load_config({"channel": channel, "devices": 8, "antennas": 4}))
    power = np.array([abs(source.draw(number)[0]) ** 2 for number in range(1, 301)])
    assert (power.mean(), power.var()) == pytest.approx((1, 1 / 3), rel=0.06)
    for line, true in zip(rounds(link=link, csi="perfect", channel=channel), power, strict=False):
        np.testing.assert_allclose(line["device_snr_db"], 10 * np.log10(true.mean(0)), atol=1e-3)


def test_awgn_gives_aircomp_its_closed_form():
    keys = {"link": "model", "csi": "perfect", "channel": {"model": "awgn", "snr_db": 20}}
    (found,) = figures(antennas=1, scheme="truncated", **keys)
    # The three arrive at a common amplitude, which `truncated` sets for Rayleigh fading.
    gain = 10 ** (found.power_db / 10)
    assert found.mean_nmse_db == pytest.approx(-20 - 10 * np.log10(3 * gain), abs=0.4)


def test_a_profile_is_the_same_by_either_key(rounds):
    assert rounds(channel={"model": "TDL_A"}) == rounds(channel={"profile": "tdl-a"})


@pytest.mark.parametrize("link", ["model", pytest.param("zmq", marks=pytest.mark.slow)])
def test_a_ris_steers_itself_and_resumes(examples, rounds, tmp_path, link):
    keys = {"link": link, "scheme": "aircomp", "antennas": 1, "channel.model": examples.Ris}
    rounds(tmp_path, **keys | {"rounds": 7})
    resumed = rounds(tmp_path, **keys | {"rounds": 20})
    assert resumed == rounds(**keys | {"rounds": 20})
    weakest_db = [min(line["device_snr_db"]) for line in resumed]
    assert np.mean(weakest_db[-5:]) > weakest_db[0] + 3
    assert "knows the true channel" in " ".join(airgrad.load(tmp_path).provenance["simulated"])


def test_a_model_is_called_once_a_round_and_may_return_its_own_array(rounds):
    calls, taps = [], np.ones((2, 4, 8), np.complex64)

    def still(round):
        calls.append(round)
        return taps

    rounds(scheme="aircomp", channel={"model": still, "path_loss_db": 6, "interferer_db": -10})
    assert calls == [1, 2, 3]
    assert (taps == 1).all()


@pytest.mark.slow
def test_the_emulated_bench_uses_it_too():
    def one_weak(antennas, devices):
        return np.eye(antennas, devices)[None] + 0.5 * np.eye(antennas, devices, -1)

    keys = {"impairments": {"path_loss_spread_db": 0}, "sync": {"power_control": False}}
    strong, weak = (
        figures(1, "pluto-emulated", channel={"model": model}, **keys)[0].device_snr_db
        for model in (one_weak, lambda antennas, devices: one_weak(antennas, devices) * [1, 1, 0.3])
    )
    assert weak[2] - strong[2] == pytest.approx(20 * np.log10(0.3), abs=3)


@pytest.mark.parametrize("axis", ["delay", "frequency"])
@pytest.mark.parametrize(("normalise", "snr_db"), [("none", 14), ("overall", 20)])
def test_a_files_own_gain_is_kept_on_request(tmp_path, normalise, snr_db, axis):
    flat = 0.5 * np.exp(1j * np.arange(12)).reshape(1, 4, 3)
    np.save(tmp_path / "h.npy", flat.repeat(16 if axis == "frequency" else 1, axis=0))
    channel = {"file": tmp_path / "h.npy", "axes": [axis, "antenna", "device"], "snr_db": 20}
    (found,) = figures(link="model", csi="perfect", channel=channel | {"normalise": normalise})
    assert found.snr_db == pytest.approx(snr_db, abs=0.05)


def test_keys_of_the_built_in_fading_are_named_as_idle():
    channel = {"model": lambda: 0, "taps": 3, "doppler_hz": 9, "round_period_s": 1, "snr_db": 3}
    warned = " ".join(load_config({"channel": channel}).warnings())
    assert [key for key in channel if f"channel.{key} " in warned.partition("apply")[0]] == [
        "taps",
        "doppler_hz",
    ]
    assert "channel.round_period_s is set" in warned


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: np.ones((4, 3)), r"shape \(4, 3\).*such as \(1, 4, 3\)"),
        (lambda: np.ones((1, 3, 4)), r"\(taps, antennas, devices\)"),
        (lambda: np.ones((40, 4, 3)), "40 taps long.*raise frame.prefix to 39"),
        (lambda: np.full((1, 4, 3), np.nan), "NaN"),
        (lambda: {}["h"], r"KeyError.*test_channel_models.py, line"),
    ],
)
def test_a_mistake_gets_its_cause(model, message):
    with pytest.raises(airgrad.InputError, match=message):
        figures(link="model", channel={"model": model})


def test_the_air_process_reports_a_mistake_too():
    with pytest.raises(airgrad.InputError, match=r"shape \(4, 3\)"):
        figures(link="zmq", channel={"model": lambda: np.ones((4, 3))})

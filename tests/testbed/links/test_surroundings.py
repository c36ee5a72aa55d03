"""SNR, path loss, Doppler and the interferer, as a receiver measures them on each link."""

import numpy as np
import pytest
from scipy import special, stats

from testbed import Uplink
from testbed.config import load_config
from testbed.errors import InputError
from testbed.schemes import Answer, Scheme
from testbed.setup.channels import channel_source

LINKS = {
    "model": ("loopback", {"link": "model"}),
    "zmq": ("loopback", {"network": {"nodes": 1}}),
    "impaired": ("impaired", {"network": {"nodes": 1}, "sync": {"backoff_db": 15}}),
}


def rounds_on(link, count, channel, **keys):
    preset, own = LINKS[link]
    keys = {"devices": 3, "antennas": 8, "receiver": "lmmse"} | own | keys
    gradients = np.random.default_rng(0).normal(size=(keys["devices"], 1500))
    with Uplink(preset, channel=channel, **keys) as uplink:
        return [uplink.mean(gradients) for _ in range(count)]


def mean_db(values_db):
    return 10 * np.log10(np.mean(10 ** (np.array(values_db) / 10), axis=0))


@pytest.mark.medium
@pytest.mark.parametrize("link", LINKS)
def test_the_snr_key_is_what_the_receiver_measures(link):
    results = rounds_on(link, 4, {"snr_db": 13})
    assert mean_db([each.figures.snr_db for each in results]) == pytest.approx(13, abs=0.7)


@pytest.mark.medium
@pytest.mark.parametrize("link", LINKS)
def test_path_loss_and_an_interferer_leave_the_sinr_that_they_should(link):
    """Half the band has ten times the noise added, so the mean is 1 + 5 times the noise."""
    channel = {"snr_db": 18, "path_loss_db": [0, 3, 6], "interferer_db": -8}
    used = 800 / 1024 if link == "impaired" else 1
    channel |= {"interferer_bandwidth_hz": used * 1e6, "interferer_offset_hz": used * 0.5e6}
    even = {}
    if link == "impaired":
        even = {"impairments": {"path_loss_spread_db": 0, "noise_spread_db": 0}}
    found = mean_db([each.figures.device_snr_db for each in rounds_on(link, 6, channel, **even)])
    np.testing.assert_allclose(found, 18 - np.array([0, 3, 6]) - 10 * np.log10(6), atol=1)


@pytest.mark.filterwarnings("ignore:.*changes? nothing")
def test_the_snr_key_gives_the_run_of_its_noise_power():
    (by_power,) = rounds_on("model", 1, {"noise_power": 0.1})
    (by_snr,) = rounds_on("model", 1, {"snr_db": 10, "noise_power": 5})
    np.testing.assert_array_equal(by_snr.mean, by_power.mean)


class Probe(Scheme):
    """Sends ones. Its "mean" is the sounding's error, and the noise on each subcarrier."""

    sounding = True

    def resources(self, entries):
        return 8 * self.subcarriers

    def blocks(self):
        return [(0, self.size)]

    def answer(self, block, channel):
        return Answer(kept={"h": channel.h})

    def encode(self, gradient, device):
        return np.ones(self.resources(len(gradient))), ()

    def decode(self, frames, block):
        (frame,), found = frames, np.zeros(block.entries)
        found[0] = np.sum(np.abs(block.kept["h"] - frame.h) ** 2) / np.sum(np.abs(frame.h) ** 2)
        found[-self.subcarriers :] = frame.y.var(axis=0, ddof=1).mean(axis=1)
        return found


def probed(link, count, channel, **keys):
    keys = {"scheme": Probe, "receiver": "cs", "frame": {"sign_flips": False}} | keys
    return np.array([each.mean for each in rounds_on(link, count, channel, **keys)])


@pytest.mark.filterwarnings("ignore:.*changes? nothing")
@pytest.mark.parametrize(
    ("link", "csi"), [("model", "pilots"), ("zmq", "pilots"), ("model", "perfect")]
)
def test_a_sounding_is_as_stale_as_its_age_makes_it(link, csi):
    channel = {"snr_db": 50, "doppler_hz": 30, "sounding_age_s": "3 ms"}
    expected = 2 - 2 * special.j0(2 * np.pi * 30 * 3e-3) if csi == "pilots" else 0
    assert probed(link, 4, channel, csi=csi)[:, 0].mean() == pytest.approx(expected, rel=0.15)


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore:.*changes? nothing")
@pytest.mark.parametrize("link", ["model", "zmq"])
def test_an_interferer_keeps_to_its_band_and_its_share_of_the_frames(link):
    band = {"interferer_bandwidth_hz": "250 kHz", "interferer_offset_hz": "-500 kHz"}
    channel = {"snr_db": 20, "interferer_db": -3, "interferer_duty": 0.3} | band
    powers = probed(link, 40, channel, csi="perfect", devices=1)[:, -1024:]
    distance_hz = np.abs(np.fft.fftfreq(1024) * 2e6 + 500e3)
    inside = powers[:, distance_hz < 120e3].mean(axis=1)
    assert 5 <= np.sum(inside > 0.05) <= 20
    assert inside[inside > 0.05].mean() == pytest.approx(0.51, rel=0.2)
    assert powers[:, distance_hz > 200e3].mean() == pytest.approx(0.01, rel=0.1)


def test_rounds_correlate_by_their_period_and_the_doppler_frequency():
    channel = {"doppler_hz": 4, "round_period_s": "50 ms"}
    source = channel_source(load_config({"channel": channel}))
    first, second = source.draw(7), source.draw(8)
    correlation = np.vdot(first, second) / np.vdot(first, first)
    assert correlation == pytest.approx(special.j0(2 * np.pi * 0.2), abs=0.03)


def test_devices_lie_evenly_over_the_cell():
    cell = {"cell_radius_m": "0.5 km", "min_distance_m": 100, "reference_distance_m": "250 m"}
    keys = {"devices": 4000, "antennas": 1, "channel": cell | {"path_loss_exponent": 3.5}}
    loss_db = channel_source(load_config(keys)).path_loss_db
    areas = (250 * 10 ** (loss_db / 35)) ** 2
    assert stats.kstest(areas, stats.uniform(100**2, 500**2 - 100**2).cdf).pvalue > 0.01
    shadowed = channel_source(load_config(keys, ["channel.shadowing_db=8"])).path_loss_db
    assert np.std(shadowed - loss_db) == pytest.approx(8, rel=0.05)


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        ({"path_loss_db": [0, 3]}, "2 values for 40 devices"),
        ({"path_loss_db": 3, "cell_radius_m": 100}, "both give the path loss"),
        ({"cell_radius_m": 5}, "lower min_distance_m"),
        ({"doppler_hz": 3, "file": "h.npy"}, "no effect with a file"),
        (
            {"interferer_db": 0, "interferer_bandwidth_hz": 1e5, "interferer_offset_hz": 915e6},
            "count channel.interferer_offset_hz from the carrier",
        ),
    ],
)
def test_surroundings_that_cannot_be_meant_are_refused(channel, message):
    with pytest.raises(InputError, match=message):
        channel_source(load_config({"channel": channel}))

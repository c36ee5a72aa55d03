"""After a run, another program finds a radio as it left it, but muted."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from testbed import Uplink
from testbed.config import load_config
from testbed.emulator import start_bench
from testbed.pluto.antennas import PlutoReceiver
from testbed.pluto.doctor.checks import examine
from testbed.pluto.transmitters import PlutoTransmitter

ONE_LINK = {"devices": 1, "antennas": 1, "receiver": "lmmse"}
SETTINGS = (
    *("sample_rate", "rx_lo", "tx_lo", "rx_rf_bandwidth", "tx_rf_bandwidth"),
    *("gain_control_mode_chan0", "rx_hardwaregain_chan0"),
)


def settings(adi, uri):
    """As pyadi-iio reads them. A synthesiser has steps of a few hertz."""
    sdr = adi.Pluto(uri)
    found = {name: getattr(sdr, name) for name in SETTINGS}
    found["fir"] = sdr._get_iio_attr("out", "voltage_filter_fir_en", False)
    return {name: round(v, -2) if name.endswith("_lo") else v for name, v in found.items()}


def use_the_radios(how, config):
    if how == "doctor":
        list(examine(config))
    elif how == "run":
        with Uplink(config.model_dump(mode="json")) as uplink:
            uplink.mean(np.ones((1, 100)))
    else:
        tx = PlutoTransmitter(config.radio.transmitters[0], config.radio)
        rx = PlutoReceiver(config.radio.receivers[0].uri, 1, config.radio)
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda stream: stream.__enter__(), (tx, rx)))
            list(pool.map(lambda stream: stream.close(), (tx, rx)))


@pytest.mark.parametrize(
    ("how", "access", "tuned"),
    [
        ("streams", "simultaneous", False),
        ("streams", "sequential", True),
        pytest.param("run", "sequential", False, marks=pytest.mark.medium),
        pytest.param("run", "simultaneous", True, marks=pytest.mark.medium),
        pytest.param("doctor", "sequential", False, marks=pytest.mark.medium),
    ],
)
def test_a_radio_keeps_its_settings(libiio, how, access, tuned):
    adi, keys = libiio[1], ONE_LINK | {"access": access, "radio.kernel_buffers": 6}
    with start_bench(load_config("pluto-emulated", keys)) as bench:
        uris = {bench.transmitters[0], bench.receivers[0].uri}
        for sdr in map(adi.Pluto, uris if tuned else ()):
            sdr.sample_rate, sdr.rx_lo, sdr.tx_lo = 1_000_000, 433_000_000, 868_000_000
            sdr.gain_control_mode_chan0 = "manual"
            sdr.rx_hardwaregain_chan0, sdr.tx_rf_bandwidth = 12, 700_000
        before = {uri: settings(adi, uri) for uri in uris}
        use_the_radios(how, bench.config)
        for uri in uris:
            assert settings(adi, uri) == before[uri]
            state = bench.state(uri)
            assert state["kernel_buffers"] == [4, 4]
            assert (state["tx_gain_db"], state["tx_powered"]) == ([-89.75], False)


@pytest.mark.medium
@pytest.mark.parametrize("first", [0, 1])
def test_a_side_that_opens_second_does_not_take_the_runs_rate_for_the_radios(
    libiio, monkeypatch, first
):
    with start_bench(load_config("pluto-emulated", ONE_LINK | {"access": "sequential"})) as bench:
        (uri,), radio = bench.transmitters, bench.config.radio
        libiio[1].Pluto(uri).sample_rate = 1_000_000
        sides = [PlutoTransmitter(uri, radio), PlutoReceiver(uri, 1, radio)]
        sides[first].__enter__()
        with monkeypatch.context() as patch:  # pyadi-iio passes through 3 MHz as it sets a rate
            patch.setattr("testbed.pluto.settings.rate_of", lambda phy: (3_000_000, False))
            sides[1 - first].__enter__()
        sides[first].close()  # which cannot put the rate back while the other streams
        sides[1 - first].close()
        assert libiio[1].Pluto(uri).sample_rate == 2_000_000


def test_a_side_that_still_streams_keeps_its_sample_rate(libiio):
    with start_bench(load_config("pluto-emulated", ONE_LINK | {"access": "sequential"})) as bench:
        (uri,), radio = bench.transmitters, bench.config.radio
        with PlutoTransmitter(uri, radio) as tx, PlutoReceiver(uri, 1, radio):
            tx.close()
            assert libiio[1].Pluto(uri).sample_rate == 2_000_000

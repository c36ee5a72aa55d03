"""What real Plutos do and a kind emulator would hide: firmware, power-on state, filters, USB."""

import numpy as np
import pytest

from dsp import probing
from testbed import RunError, Uplink
from testbed.config import load_config
from testbed.emulator import start_bench
from testbed.pluto.antennas import PlutoReceiver
from testbed.pluto.doctor import probes
from testbed.pluto.emulator.dma import UsbPort
from testbed.pluto.transmitters import PlutoTransmitter

ONE_LINK = {
    "devices": 1,
    "antennas": 1,
    "receiver": "lmmse",
    "impairments.path_loss_spread_db": 0,
}

# Once the file `now` is there, an exception ends that side's streams.
BROKEN_THREAD = """
import os
from testbed.pluto.connection import Pluto

working = Pluto.{call}
Pluto.{call} = lambda *given: 1 / 0 if os.path.exists({now!r}) else working(*given)
"""


def started(**impairments):
    return start_bench(load_config("pluto-emulated", ONE_LINK | {"impairments": impairments}))


@pytest.fixture(scope="module")
def bench(libiio):
    with started(fir=True, carrier_leak_dbfs=-30, underflow_bit="stuck") as running:
        yield running


def level_dbfs(bench):
    radio = bench.config.radio
    with (
        PlutoReceiver(bench.receivers[0].uri, 1, radio) as rx,
        PlutoTransmitter(bench.transmitters[0], radio) as tx,
    ):
        (heard,) = probes.listen(radio, [rx], [(tx, probing.wideband(0))])
    return 10 * np.log10(heard.var(axis=1))[0]


def test_a_radio_that_only_receives_stops_its_carrier(bench):
    uri = bench.receivers[0].uri
    bench.unplug(uri)
    bench.plug_in(uri)
    assert bench.state(uri)["tx_powered"]
    with PlutoReceiver(uri, 1, bench.config.radio):
        assert not bench.state(uri)["tx_powered"]


def test_a_transmitter_is_calibrated_at_its_gain_and_sends_despite_a_stuck_bit(bench, caplog):
    radio = bench.config.radio.model_copy(update={"tx_gain_db": -17})
    with PlutoTransmitter(bench.transmitters[0], radio) as tx:
        assert bench.state(tx.uri)["calibrated_at_db"] == -17
        tx.wait(tx.queue(tx.now().sample + 600_000, np.full(100, 0.5)))
    assert (tx.loss_bit, tx.slips) == ("stuck", 0)
    assert "always flags an underflow" in caplog.text


@pytest.mark.medium
def test_the_fir_takes_six_decibels_and_another_programs_is_replaced(bench, libiio):
    with started(carrier_leak_dbfs=-30, underflow_bit="dead") as plain:
        unfiltered_dbfs = level_dbfs(plain)
        with PlutoTransmitter(plain.transmitters[0], plain.config.radio) as tx:
            assert tx.loss_bit == "dead"
    other = libiio[1].Pluto(bench.transmitters[0])
    other.sample_rate = 2_000_000
    quiet = "RX 3 GAIN -12 DEC 4\nTX 3 GAIN -6 INT 4\n" + "100,100\n" * 16
    other._ctrl.attrs["filter_fir_config"].value = quiet
    assert level_dbfs(bench) == pytest.approx(unfiltered_dbfs - 6, abs=0.7)


@pytest.mark.parametrize(("round_trip_s", "arrives_s"), [(None, 1.02), (0.001, 1.026)])
def test_the_hosts_time_adds_to_a_transfer_only_under_request_and_reply(round_trip_s, arrives_s):
    port = UsbPort(5e6, round_trip_s)
    assert port.transfer(100_000, ready_s=1, asked_s=1.005) == pytest.approx(arrives_s)
    assert port.transfer(50_000, ready_s=1, asked_s=1.005) == pytest.approx(arrives_s + 0.01)


@pytest.mark.medium
@pytest.mark.parametrize(("call", "side"), [("push", "TX"), ("refill", "RX")])
def test_an_exception_in_a_radios_thread_ends_the_run_with_its_cause(
    bench, tmp_path, monkeypatch, call, side
):
    now = tmp_path / "now"
    (tmp_path / "sitecustomize.py").write_text(BROKEN_THREAD.format(call=call, now=str(now)))
    monkeypatch.syspath_prepend(tmp_path)  # the link's processes inherit it
    with Uplink(bench.config.model_dump(mode="json")) as uplink:
        assert uplink.mean(np.ones((1, 100))).figures.heard == [0]
        now.touch()
        with pytest.raises(RunError, match=f"{side} stream of .* failed: ZeroDivisionError"):
            uplink.mean(np.ones((1, 100)))
    assert not bench.state(bench.transmitters[0])["tx_powered"]

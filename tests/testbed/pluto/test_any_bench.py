"""What every bench must do. With --radio-config these tests transmit on real radios."""

import contextlib

import numpy as np
import pytest

from dsp import probing
from testbed import Uplink
from testbed.errors import InputError
from testbed.pluto.antennas import PlutoReceiver
from testbed.pluto.doctor import probes
from testbed.pluto.doctor.checks import examine
from testbed.pluto.transmitters import PlutoTransmitter
from testbed.radios.driver import Late


@contextlib.contextmanager
def pair(radio, transmitter=0):
    first = radio.receivers[0]
    with (
        PlutoReceiver(first.uri, first.channels, radio) as rx,
        PlutoTransmitter(radio.transmitters[transmitter], radio) as tx,
    ):
        yield tx, rx


def arrival(radio, tx, rx):
    """Send a chirp; return the receiver's count at its arrival, and the transmitter's own."""
    chirp = 0.25 * np.exp(1j * np.pi * 0.8 * np.arange(-2048, 2048) ** 2 / 4096)
    for leads in (1, 4, 16):  # a busy host may miss its time
        began, sender, ended = rx.now(), tx.now(), rx.now()
        doubt = sender.uncertainty + max(began.uncertainty, ended.uncertainty)
        lead = round(leads * radio.lead_s * radio.sample_rate_hz)
        sent = sender.sample + lead + doubt
        window = (began.sample + lead, abs(ended.sample - began.sample) + 2 * doubt + 4096)
        rx.arm(*window)
        with contextlib.suppress(Late):
            tx.wait(tx.queue(sent, chirp))
            if (capture := rx.capture(*window)) is not None:
                break
    else:
        pytest.fail("every burst came too late")
    match = np.fft.ifft(np.fft.fft(capture) * np.fft.fft(chirp, window[1]).conj())
    power = (np.abs(match) ** 2).sum(axis=0)
    assert power.max() > 100 * np.median(power)
    # Which echo is the strongest depends on where the samples fall. Their centre does not.
    near = power.argmax() + np.arange(-32, 33)
    return window[0] + np.average(near, weights=power[near]), sent


def test_counts_are_clocks_that_differ_only_by_their_crystals(lab):
    with pair(lab.radio) as (tx, rx):
        (heard,) = probes.listen(lab.radio, [rx], [(tx, probing.tone())])
        error = probes.rate_of(probing.tone_cycles(heard), lab.radio)
        first_heard, first_sent = arrival(lab.radio, tx, rx)
        for _ in range(3):
            last_heard, last_sent = arrival(lab.radio, tx, rx)
        assert (tx.epoch, rx.epoch) == (0, 0)
    assert last_heard - first_heard == pytest.approx((last_sent - first_sent) / (1 + error), abs=4)


def test_settings_reach_the_radio_and_closing_mutes_it(lab, libiio):
    radio = lab.radio
    with pair(radio) as (tx, rx):
        sender, listener = (libiio[1].Pluto(stream.uri) for stream in (tx, rx))
        assert sender.tx_lo == pytest.approx(radio.carrier_hz, abs=10)
        assert listener.rx_lo == pytest.approx(radio.carrier_hz, abs=10)
        assert listener.sample_rate == pytest.approx(radio.sample_rate_hz, abs=4)
        assert listener.gain_control_mode_chan0 == "manual"
        assert listener.rx_hardwaregain_chan0 == pytest.approx(radio.rx_gain_db, abs=1)
        assert sender.tx_hardwaregain_chan0 == pytest.approx(np.ravel(radio.tx_gain_db)[0], abs=0.3)
        assert tx.identity["serial"] == sender.ctx.attrs["hw_serial"]
    assert sender.tx_hardwaregain_chan0 == -89.75


def test_the_air_is_quiet_between_bursts(lab):
    with pair(lab.radio) as (tx, rx):
        levels_dbfs = [
            10 * np.log10(probes.listen(lab.radio, [rx], signals)[0].var(axis=1).max())
            for signals in ([], [(tx, probing.wideband(0))], [])
        ]
    before, during, after = levels_dbfs
    assert during > before + 10
    assert after == pytest.approx(before, abs=2)


def test_what_has_passed_is_refused(lab):
    with pair(lab.radio) as (tx, rx):
        with pytest.raises(Late, match=r"radio\.lead_s"):
            tx.wait(tx.queue(tx.count - 1, np.ones(8)))
        assert rx.capture(rx.count - 1, 8) is None


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("rx_gain_db", 80, r"rx_gain_db is 80; .* accepts -\d+ to \d+ at \d+"),
        ("carrier_hz", 9e9, r"carrier_hz is 9e\+09; .* accepts"),
        ("bandwidth_hz", 1e3, r"bandwidth_hz is 1000; .* accepts 200000 to"),
    ],
)
def test_settings_are_checked_against_the_radio(lab, key, value, message):
    radio = lab.radio.model_copy(update={key: value})
    with pytest.raises(InputError, match=message), PlutoReceiver(radio.receivers[0].uri, 1, radio):
        pass


def test_the_doctor_finds_no_fault(lab):
    findings = list(examine(lab))
    assert [found for found in findings if found.status == "FAIL"] == []
    for uri in lab.radio.transmitters:
        checks = {found.check for found in findings if found.subject == f"TX {uri}"}
        assert checks == {"answers", "rate", "signal", "clock"}


def test_every_device_is_heard_round_after_round(lab, request):
    if not request.config.getoption("--radio-config"):
        pytest.skip("needs --radio-config; test_pluto_link.py covers the emulated bench")
    gradients = np.random.default_rng(0).standard_normal((lab.devices, 4000))
    with Uplink(lab.model_dump(mode="json"), learning={"participation": 1, "top_k": None}) as link:
        for _ in range(3):
            result = link.mean(gradients)
            assert result.figures.heard == list(range(lab.devices)), result.events
            assert result.figures.snr_db > 3

"""EVM, CFO, headroom and the spectrum in dBFS, against the simulated radios' own truth."""

import numpy as np
import pytest

from dsp import views
from dsp.ofdm import Ofdm
from dsp.sync.transmit import tone
from testbed import Uplink
from testbed.setup.impairments import impaired_air

GRADIENTS = np.random.default_rng(0).normal(size=(2, 8000))


def second_round(**impairments):
    levels = {"path_loss_spread_db": 0, "noise_spread_db": 0, "wander_ppm": 0} | impairments
    keys = {"devices": 2, "antennas": 2, "receiver": "lmmse", "channel": {"model": "awgn"}}
    with Uplink("impaired", impairments=levels, **keys) as uplink:
        first, second = (uplink.mean(GRADIENTS) for _ in range(2))
    assert 0 < first.figures.ranging_s < first.figures.airtime_s
    assert second.figures.ranging_s == 0
    return uplink.config, second


def test_a_tone_reads_its_own_level():
    samples = 0.1 * tone(1 / 8, 8192)[None]
    dbfs = views.spectrum_dbfs(Ofdm(256, 16), samples)
    assert (dbfs.argmax(), dbfs.max()) == (128 + 32, pytest.approx(-20, abs=0.05))


@pytest.mark.medium
def test_the_measurements_are_those_of_the_bench():
    config, result = second_round(snr_db=20, noise_floor_dbfs=-50, clock_errors_ppm=[0, 10, -4])
    figures, snapshot = result.figures, result.snapshot
    assert figures.device_cfo_hz == pytest.approx([9150, -3660], abs=3)
    assert np.abs(figures.device_residual_cfo_hz).max() < 3
    assert figures.device_evm_db == pytest.approx([-23, -23], abs=1)  # two antennas add 3 dB

    power_dbfs = 10 * np.log10(2 * 10**-3 * 800 / 1024)
    assert 6 < -power_dbfs - figures.headroom_db < 15  # the peaks of I and Q over the mean power
    total = np.sum(10 ** (snapshot["spectrum_dbfs"] / 10)) / 1.5  # a Hann window's bandwidth
    assert 10 * np.log10(total) == pytest.approx(power_dbfs, abs=1)
    edge_dbfs = 10 * np.log10(1.5 * impaired_air(config).noise_power.mean() / 1024)
    assert np.median(snapshot["spectrum_dbfs"][:40]) == pytest.approx(edge_dbfs, abs=2)

    points = snapshot["constellation"]
    nearest = (np.sign(points.real) + 1j * np.sign(points.imag)) / np.sqrt(2)
    assert 10 * np.log10(np.mean(np.abs(points - nearest) ** 2)) == pytest.approx(-23, abs=1)
    assert snapshot["constellation_devices"].tolist() == snapshot["response_devices"].tolist()


@pytest.mark.medium
def test_an_amplifiers_distortion_shows_in_the_evm():
    linear, compressed = (
        second_round(snr_db=45, compression_dbfs=point)[1].figures for point in (None, -8)
    )
    assert compressed.evm_db > linear.evm_db + 8

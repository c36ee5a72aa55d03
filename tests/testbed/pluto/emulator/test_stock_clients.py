"""The emulator under libiio's own tools and plain pyadi-iio, with none of our radio code."""

import errno
import shutil
import subprocess
import time

import numpy as np
import pytest

from testbed.pluto.emulator.sample_time import PATIENCE_S

needs_tools = pytest.mark.skipif(not shutil.which("iio_info"), reason="needs libiio-utils")
STATUS = 0x80000088


@pytest.fixture
def radios(bench, adi):
    """A transmitter and the receiver, tuned alike."""
    sender, listener = adi.Pluto(bench.transmitters[0]), adi.ad9361(bench.receivers[0].uri)
    sender.sample_rate = listener.sample_rate = 2_000_000
    sender.tx_lo = listener.rx_lo = 915_000_000
    sender.tx_hardwaregain_chan0 = -30
    listener.gain_control_mode_chan0 = "manual"
    listener.rx_hardwaregain_chan0 = 30
    listener.rx_enabled_channels, listener.rx_buffer_size = [0], 16384
    yield sender, listener
    sender.tx_destroy_buffer()
    listener.rx_destroy_buffer()


def send_tone(sender):
    sender.tx_cyclic_buffer = True
    sender.tx(2**13 * np.exp(2j * np.pi * np.arange(1000) / 8))


def level_db(listener, fresh=True):
    if fresh:
        listener.rx_destroy_buffer()
        listener.rx()
    return 10 * np.log10(np.var(listener.rx()))


@needs_tools
def test_iio_info_lists_a_pluto(bench):
    done = subprocess.run(
        ["iio_info", "-u", bench.receivers[0].uri], capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "ERROR" not in done.stdout
    for line in ("PlutoSDR", "ad9361-phy", "voltage3:  (input, index: 3, format: le:S12/16>>0)"):
        assert line in done.stdout


@needs_tools
def test_iio_readdev_hears_a_tone(bench, radios):
    send_tone(radios[0])
    options = ["-u", bench.receivers[0].uri, "-b", "4096", "-s", "16384"]
    command = ["iio_readdev", *options, "cf-ad9361-lpc", "voltage0", "voltage1"]
    done = subprocess.run(command, capture_output=True, check=True, timeout=120)
    samples = np.frombuffer(done.stdout, "<i2").astype(np.float32).view(np.complex64)
    power = np.abs(np.fft.fft(samples * np.hanning(16384))) ** 2
    peak = power.argmax()
    assert abs(peak / 16384 - 1 / 8) * 2e6 < 50e-6 * 915e6
    assert power[peak - 3 : peak + 4].sum() > 0.9 * power.sum()  # so no gap between the buffers


def test_gains_and_tuning_act_on_the_air(radios):
    sender, listener = radios
    noise_db = level_db(listener)
    send_tone(sender)
    nominal_db = level_db(listener)
    sender.tx_hardwaregain_chan0 = -24
    listener.rx_hardwaregain_chan0 = 27
    assert level_db(listener) - nominal_db == pytest.approx(3, abs=0.3)
    sender.tx_lo = 868_000_000
    assert level_db(listener) - noise_db == pytest.approx(-3, abs=0.3)
    assert nominal_db > noise_db + 15


def test_the_limits_are_a_plutos(radios):
    sender, listener = radios
    refused = {"tx_lo": 300_000_000, "tx_hardwaregain_chan0": 1, "sample_rate": 62_000_000}
    for name, value in refused.items():
        with pytest.raises(OSError, match="Invalid argument"):
            setattr(sender, name, value)
    sender.tx_hardwaregain_chan0 = -10.3
    assert sender.tx_hardwaregain_chan0 == -10.25
    listener.rx_buffer_size = 2**22 + 1
    with pytest.raises(OSError, match=rf"Errno {errno.ENOMEM}\]"):
        listener.rx()


def test_clients_that_stop_lose_samples_and_find_stale_buffers(radios):
    sender, listener = radios
    noise_db = level_db(listener)
    sender.tx(np.zeros(16384))
    time.sleep(PATIENCE_S + 0.5)
    assert (sender._txdac.reg_read(STATUS), listener._rxadc.reg_read(STATUS)) == (1, 4)

    sender.tx_destroy_buffer()
    send_tone(sender)
    heard = [level_db(listener, fresh=False) > noise_db + 10 for _ in range(6)]
    assert heard == [False, False, False, True, True, True]  # three were stale; one is the client's

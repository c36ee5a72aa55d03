"""Test signals between open radios, for `airgrad doctor` and the radio tests."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from dsp.impairments import NOMINAL_DBFS
from dsp.seeds import complex_normal, stream
from testbed.config.radio import Radio
from testbed.radios.receiver import Capture, PlutoReceiver
from testbed.radios.transmitter import PlutoTransmitter

PERIOD = 2**15
"""Samples in a test signal, which repeats, and in a capture of it."""

_TONE_BIN = PERIOD // 16
_TONE_FOUND_DB = 20  # over the median bin; the highest of pure noise stands about 12 dB over it
_DC_BINS = 8
_OCCUPIED = 0.8


def tone() -> np.ndarray:
    """A tone at a sixteenth of the sample rate and the nominal level."""
    return 10 ** (NOMINAL_DBFS / 20) * np.exp(2j * np.pi * _TONE_BIN * np.arange(PERIOD) / PERIOD)


def wideband(index: int) -> np.ndarray:
    """Noise with the level, the width and the peaks of a frame; independent for each index."""
    spectrum = complex_normal(stream(0, "probe", index), (PERIOD,), 1 / _OCCUPIED)
    spectrum[np.abs(np.fft.fftfreq(PERIOD)) > _OCCUPIED / 2] = 0
    return 10 ** (NOMINAL_DBFS / 20) * np.fft.ifft(spectrum, norm="ortho")


def listen(
    radio: Radio,
    receivers: Sequence[PlutoReceiver],
    signals: Sequence[tuple[PlutoTransmitter, np.ndarray]] = (),
) -> list[Capture]:
    """One period at each receiver, while each transmitter repeats its signal.

    Nothing has been ranged, so the signals last for as long as the coarse clocks are in doubt.
    """
    doubt = 2 * receivers[0].now().uncertainty
    bursts = [np.resize(signal.astype(np.complex64), PERIOD + 2 * doubt) for _, signal in signals]
    lead = round(radio.lead_s * radio.sample_rate_hz)
    windows = [receiver.now().sample + lead + doubt for receiver in receivers]
    starts = [transmitter.now().sample + lead for transmitter, _ in signals]
    for receiver, first in zip(receivers, windows, strict=True):
        receiver.arm(first, PERIOD)
    with ThreadPoolExecutor(len(signals) or 1) as pool:
        senders = [transmitter for transmitter, _ in signals]
        list(pool.map(PlutoTransmitter.send, senders, starts, bursts))
    return [rx.capture(first, PERIOD) for rx, first in zip(receivers, windows, strict=True)]


def power_dbfs(samples: np.ndarray) -> np.ndarray:
    """The power of each channel of (channels, count), without its DC."""
    return 10 * np.log10(np.var(samples, axis=-1) + 1e-20)


def clock_error_ppm(samples: np.ndarray, radio: Radio) -> float | None:
    """How fast the sender of `tone` runs against the receiver of `samples`; None if unheard."""
    power = (np.abs(np.fft.fft(samples * np.hanning(PERIOD))) ** 2).sum(axis=0)
    power[:_DC_BINS] = power[-_DC_BINS:] = np.median(power)
    peak = int(power.argmax())
    if not power[peak] > np.median(power) * 10 ** (_TONE_FOUND_DB / 10):
        return None
    left, top, right = np.log(power[peak - 1 : peak + 2])
    offset = (peak - _TONE_BIN + (left - right) / (2 * (left - 2 * top + right))) / PERIOD
    offset_hz = (offset - round(offset)) * radio.sample_rate_hz
    return 1e6 * offset_hz / (radio.carrier_hz + radio.sample_rate_hz * _TONE_BIN / PERIOD)

"""Small views of a received frame, for plots. Each shows the first few antennas and devices."""

import numpy as np

from dsp.ofdm import Ofdm
from dsp.pilots import Pilots

_SHOWN = 4


def impulse_responses(pilots: Pilots, h: np.ndarray) -> np.ndarray:
    """(subcarriers, antennas, devices) to complex64 (pilot window, antennas, devices)."""
    ofdm, responses = pilots.ofdm, h[:, :_SHOWN, :_SHOWN].transpose(1, 2, 0)
    taps = ofdm.to_time(responses)[..., : pilots.window] * (ofdm.fft_size**0.5 / ofdm.used)
    return taps.transpose(2, 0, 1).astype(np.complex64)


def spectrum(ofdm: Ofdm, samples: np.ndarray, *, in_time: bool) -> np.ndarray:
    """(fft_size,): the mean power in each bin, from -fs/2 up.

    samples: (antennas, n), a time series or else the used subcarriers of one symbol after another.
    """
    samples, power = samples[:_SHOWN], np.zeros(ofdm.fft_size)
    if in_time:
        blocks = samples[:, : samples.shape[1] // ofdm.fft_size * ofdm.fft_size]
        taper = np.hanning(ofdm.fft_size) * np.sqrt(8 / 3)
        tapered = blocks.reshape(-1, ofdm.fft_size) * taper.astype(np.float32)
        power = np.mean(np.abs(np.fft.fft(tapered, norm="ortho")) ** 2, axis=0)
    elif samples.size:
        power[ofdm.bins] = np.mean(np.abs(samples.reshape(-1, ofdm.used)) ** 2, axis=0)
    return np.fft.fftshift(power).astype(np.float32)

"""A radio's converters, quadrature mixer and amplifier."""

from collections.abc import Callable

import numpy as np

from dsp.impairments.settings import RfImpairments


def draw_mixer(
    rng: np.random.Generator, levels: RfImpairments
) -> Callable[[np.ndarray], np.ndarray]:
    """A quadrature mixer y = x + image·conj(x) + dc, with these levels at random phases."""
    image, dc = np.exp(2j * np.pi * rng.uniform(size=2))
    image *= 0 if levels.image_rejection_db is None else 10 ** (-levels.image_rejection_db / 20)
    dc *= 0 if levels.dc_offset_dbfs is None else 10 ** (levels.dc_offset_dbfs / 20)
    return lambda samples: samples + complex(image) * samples.conj() + complex(dc)


def compress(samples: np.ndarray, compression_dbfs: float | None) -> np.ndarray:
    """Rapp's amplifier of smoothness 2, y = x / (1 + (|x|/limit)⁴)^¼, 1 dB down at that level."""
    if compression_dbfs is None:
        return samples
    power = (samples.real**2 + samples.imag**2) * 10 ** (-compression_dbfs / 10)
    return samples / np.sqrt(np.sqrt(1 + (10**0.2 - 1) * power**2))


def quantise(samples: np.ndarray, bits: int | None) -> np.ndarray:
    """Round I and Q to `bits` of two's complement and clip them; full scale is 1. complex64."""
    samples = np.ascontiguousarray(samples, np.complex64)
    if bits is None:
        return samples
    steps = 2 ** (bits - 1)
    codes = np.clip(np.rint(samples.view(np.float32) * steps), -steps, steps - 1)
    return (codes / steps).view(np.complex64)


def rotor(phase_rad: np.ndarray) -> np.ndarray:
    """exp(j·phase) as complex64, by way of NumPy's vectorised single-precision sine."""
    phase_rad = phase_rad.astype(np.float32, copy=False)
    turned = np.empty(phase_rad.shape, np.complex64)
    turned.real, turned.imag = np.cos(phase_rad), np.sin(phase_rad)
    return turned

"""A radio's converters, quadrature mixer and amplifier."""

from dataclasses import dataclass

import numpy as np

from dsp.impairments.settings import Impairments


@dataclass(frozen=True)
class Mixer:
    """y = x + image·conj(x) + dc."""

    image: complex
    dc: complex

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        return samples + self.image * samples.conj() + self.dc


def draw_mixer(rng: np.random.Generator, limits: Impairments) -> Mixer:
    """A mixer with the image and DC levels of `limits`, at random phases."""
    image, dc = np.exp(2j * np.pi * rng.uniform(size=2))
    image *= 0 if limits.image_rejection_db is None else 10 ** (-limits.image_rejection_db / 20)
    dc *= 0 if limits.dc_offset_dbfs is None else 10 ** (limits.dc_offset_dbfs / 20)
    return Mixer(complex(image), complex(dc))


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

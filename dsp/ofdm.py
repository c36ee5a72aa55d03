"""OFDM with a cyclic prefix. The transform is unitary, so noise keeps its power through it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft


def centred_subcarriers(count: int) -> tuple[int, ...]:
    """`count` signed indices around DC, which stays empty, from the lowest frequency up."""
    return (*range(-(count // 2), 0), *range(1, count - count // 2 + 1))


def energy(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """Σ|values|² along an axis, in float64."""
    return np.square(np.abs(values), dtype=np.float64).sum(axis=axis)


def papr_db(samples: np.ndarray) -> float:
    """The peak-to-average power ratio of a waveform that is not all zeros."""
    power = np.square(np.abs(samples), dtype=np.float64)
    return float(10 * np.log10(power.max() / power.mean()))


@dataclass(frozen=True)
class Ofdm:
    """A numerology. Column i of a grid goes on subcarrier `subcarriers[i]`; None uses them all."""

    fft_size: int = 1024
    prefix: int = 32
    subcarriers: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        size = self.fft_size
        if not 0 <= self.prefix <= size:
            raise ValueError(f"the prefix is {self.prefix} samples; use 0 to the FFT size, {size}")
        if self.subcarriers is None:
            return
        lowest, highest = -(size // 2), (size - 1) // 2
        outside = [index for index in self.subcarriers if not lowest <= index <= highest]
        if outside:
            raise ValueError(
                f"subcarrier {outside[0]} does not exist: an FFT of {size} has {lowest} to "
                f"{highest}; use fewer subcarriers or a larger FFT"
            )
        if not self.subcarriers or len(set(self.subcarriers)) < len(self.subcarriers):
            raise ValueError("the subcarrier map is empty or repeats an index; list each one once")

    @cached_property
    def bins(self) -> np.ndarray:
        """The FFT bin of each used subcarrier."""
        if self.subcarriers is None:
            return np.arange(self.fft_size)
        return np.array(self.subcarriers) % self.fft_size

    @property
    def used(self) -> int:
        """How many subcarriers carry something."""
        return len(self.bins)

    @property
    def symbol_length(self) -> int:
        """Samples in a symbol, with its prefix."""
        return self.fft_size + self.prefix

    def to_time(self, grid: np.ndarray) -> np.ndarray:
        """(..., used) to (..., fft_size) samples, without a prefix."""
        if self.subcarriers is not None:
            spectrum = np.zeros((*grid.shape[:-1], self.fft_size), grid.dtype)
            spectrum[..., self.bins] = grid
            grid = spectrum
        return fft.ifft(grid, norm="ortho")

    def to_subcarriers(self, samples: np.ndarray) -> np.ndarray:
        """(..., fft_size) samples to (..., used)."""
        spectrum = fft.fft(samples, norm="ortho")
        return spectrum if self.subcarriers is None else spectrum[..., self.bins]

    def modulate(self, grid: np.ndarray) -> np.ndarray:
        """(..., symbols, used) to (..., symbols * symbol_length) samples, complex64."""
        body = self.to_time(grid)
        symbols = np.empty((*grid.shape[:-1], self.symbol_length), np.complex64)
        symbols[..., self.prefix :] = body
        symbols[..., : self.prefix] = body[..., self.fft_size - self.prefix :]
        return symbols.reshape(*grid.shape[:-2], grid.shape[-2] * self.symbol_length)

    def demodulate(self, samples: np.ndarray) -> np.ndarray:
        """The inverse of `modulate`. Echoes delayed by 0 to `prefix` samples do no harm."""
        count = samples.shape[-1] // self.symbol_length
        symbols = samples.reshape(*samples.shape[:-1], count, self.symbol_length)
        return self.to_subcarriers(symbols[..., self.prefix :])

    def steering(self, delays: np.ndarray) -> np.ndarray:
        """(used, delays): what a delay of so many whole samples does to each subcarrier."""
        turns = np.outer(self.bins, delays) % self.fft_size / self.fft_size
        return np.exp(-2j * np.pi * turns)

    def response(self, taps: np.ndarray) -> np.ndarray:
        """Impulse responses (taps, ...) to frequency responses (used, ...), complex64."""
        steering = _tap_steering(self, len(taps))
        return np.tensordot(steering, taps.astype(np.complex64, copy=False), axes=1)

    def chirp(self) -> np.ndarray:
        """Unit-magnitude values for the used subcarriers whose waveform is nearly flat as well.

        On a full map of even size this is the Zadoff-Chu sequence of root 1.
        """
        signed = (self.bins + self.fft_size // 2) % self.fft_size
        rank = np.argsort(np.argsort(signed))
        return np.exp(-1j * np.pi * rank**2 / self.used).astype(np.complex64)


@lru_cache(maxsize=2)  # of the devices' channel, and of an interferer's
def _tap_steering(ofdm: Ofdm, taps: int) -> np.ndarray:
    return ofdm.steering(np.arange(taps)).astype(np.complex64)

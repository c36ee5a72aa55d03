"""The AD9363's programmable FIR filters, as a client loads them and as they act on the samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import signal

REACH = 32
"""A filtered sample depends on so many others on either side."""

_UNIT = 2**15
_MAX_TAPS = 128


@dataclass(frozen=True)
class Fir:
    """Taps that run at `factor` times the sample rate, and the gain that follows them."""

    taps: tuple[int, ...]
    factor: int
    gain: float

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """Filter (..., n) samples without delay. Returns complex64 (..., n + 2 * REACH)."""
        response = self._response.reshape((1,) * (samples.ndim - 1) + (-1,))
        return signal.oaconvolve(samples, response, axes=-1).astype(np.complex64, copy=False)

    @cached_property
    def _response(self) -> np.ndarray:
        """The filter at the sample rate that has the same magnitude within the band."""
        cycles = np.fft.rfftfreq(2 * REACH + 1) / self.factor
        steering = np.exp(-2j * np.pi * np.outer(cycles, np.arange(len(self.taps))))
        magnitude = np.abs(steering @ self.taps) * self.gain / _UNIT
        return np.fft.fftshift(np.fft.irfft(magnitude, 2 * REACH + 1)).astype(np.float32)


def parse_filters(text: str) -> tuple[Fir, Fir]:
    """The RX and the TX filter of a `filter_fir_config`. ValueError if it lacks a part."""
    headers: dict[str, tuple[int, float]] = {}
    rows = []
    for line in text.splitlines():
        match line.split():
            case [("RX" | "TX") as side, _, "GAIN", gain_db, "DEC" | "INT", factor]:
                headers[side] = int(factor), 2 ** (int(gain_db) / 6)
            case _ if line.strip().lstrip("-")[:1].isdigit():
                rows.append([int(word) for word in line.split(",")])
    factors = {factor for factor, _ in headers.values()}
    if len(headers) < 2 or not factors <= {1, 2, 4} or not 0 < len(rows) <= _MAX_TAPS:
        raise ValueError("no filter for both directions")
    (decimation, rx_gain), (interpolation, tx_gain) = headers["RX"], headers["TX"]
    # The interpolator puts zeros between the samples, which divides their level by its factor.
    return (
        Fir(tuple(row[-1] for row in rows), decimation, rx_gain),
        Fir(tuple(row[0] for row in rows), interpolation, tx_gain / interpolation),
    )

"""Finding a known sequence in a stream, and its frequency offset.

The model is r[m, n] = exp(j2π·cfo·n/fs) · Σ_l h[m, l]·s[n - start - l] + dc[m] + noise, for
antennas m that share a clock. A positive offset means that the signal arrives above the carrier.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, optimize, special

_FALSE_ALARM = 1e-12  # of one lag and one frequency, in white noise
_COLOUR_MARGIN = 1.4  # noise that fills only 70% of the band correlates this much better
_BLOCK_LENGTHS = 16  # a block's transform, in sequence lengths
_MAX_ECHO = 16  # samples on either side of the strongest path that count as the same arrival


@dataclass(frozen=True)
class Detection:
    """One arrival of the sequence."""

    start: int
    """The sample of the stream at which its strongest path begins."""
    score: float
    """The share of the received power that this path explains, from 0 to 1."""
    cfo_hz: float
    power: float
    """Mean power of all its paths at an antenna, without the noise."""


class Detector:
    """A normalised matched filter for each frequency offset up to ±`max_cfo_hz`.

    An arrival is a score of at least `threshold` that is the best within one sequence length.
    The default threshold is one that noise does not reach; a stream that holds parts of the
    sequence elsewhere, as Wi-Fi does, needs a higher one.

    The stream is cut into blocks at fixed positions, so the chunks in which it is fed change no
    bit of the result. An arrival is reported up to 16 sequence lengths late, or by `flush`.
    """

    def __init__(
        self,
        sequence: np.ndarray,
        sample_rate_hz: float,
        max_cfo_hz: float = 0.0,
        threshold: float | None = None,
    ) -> None:
        sequence = np.asarray(sequence, np.complex64)
        if sequence.ndim != 1 or len(sequence) < 64 or not 0 < np.linalg.norm(sequence) < np.inf:
            raise ValueError(
                f"sequence has shape {sequence.shape}; it must be one row of at least 64 finite "
                "samples, not all zero"
            )
        if not 0 <= max_cfo_hz < sample_rate_hz / 2:
            raise ValueError(
                f"max_cfo_hz is {max_cfo_hz:g}; it must be at least 0 and below half the sample "
                f"rate of {sample_rate_hz:g}"
            )
        if threshold is not None and not 0 < threshold < 1:
            raise ValueError(f"threshold is {threshold}; it is a share of power, between 0 and 1")
        self._sequence = sequence / np.linalg.norm(sequence)
        self._sample_rate_hz = sample_rate_hz
        self._max_cfo = max_cfo_hz / sample_rate_hz
        self._threshold = threshold
        self._echo = min(_MAX_ECHO, len(sequence) // 16)
        self._echoes = _echo_basis(self._sequence, self._echo)
        self._chunks: list[np.ndarray] = []
        self._held = 0  # samples in those chunks
        self._first = 0  # the stream's count of the first of them

    def feed(self, samples: np.ndarray) -> list[Detection]:
        """Take the next samples, (count,) or (antennas, count); return the arrivals now certain."""
        chunk = np.array(samples, np.complex64, ndmin=2)
        if not np.isfinite(chunk).all():
            raise ValueError("samples holds a value that is not finite; check the capture's format")
        self._chunks.append(chunk)
        self._held += chunk.shape[1]
        length = len(self._sequence)
        block = _BLOCK_LENGTHS * length
        if self._held < block:
            return []
        held, found = np.concatenate(self._chunks, axis=1), []
        while held.shape[1] >= block:
            # Blocks overlap, so that every lag is judged with all its neighbours in view.
            found += self._search(held[:, :block], stop=block - 2 * length)
            held = held[:, block - 3 * length :]
            self._first += block - 3 * length
        self._chunks, self._held = [held], held.shape[1]
        return found

    def flush(self) -> list[Detection]:
        """End the stream and return its last arrivals. What is fed next counts from 0 again."""
        found = []
        if self._held >= len(self._sequence):
            found = self._search(np.concatenate(self._chunks, axis=1), stop=self._held)
        self._chunks, self._held, self._first = [], 0, 0
        return found

    def find(self, samples: np.ndarray) -> list[Detection]:
        """The arrivals in one whole capture."""
        return self.feed(samples) + self.flush()

    def _search(self, block: np.ndarray, stop: int) -> list[Detection]:
        """The arrivals that begin in a block before `stop` and were not the last block's."""
        length = len(self._sequence)
        block = block - block.mean(axis=1, keepdims=True)
        scores, cfos = self._scores(block)
        threshold = self._threshold or _noise_threshold(length, len(block))
        best = scores == ndimage.maximum_filter1d(scores, 2 * length - 1)
        found = []
        for lag in np.flatnonzero(best & (scores >= threshold)):
            if (length if self._first else 0) <= lag < stop:
                cfo, power = self._refine(block[:, lag : lag + length], float(cfos[lag]))
                start, cfo_hz = self._first + int(lag), cfo * self._sample_rate_hz
                found.append(Detection(start, float(scores[lag]), cfo_hz, power))
        return found

    def _scores(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each lag: the best score, and the offset in cycles a sample that gives it."""
        length = len(self._sequence)
        lags = block.shape[1] - length + 1
        running = np.cumsum(np.pad(np.abs(block).astype(float) ** 2, ((0, 0), (1, 0))), axis=1)
        energy = running[:, length:] - running[:, :lags]
        # In perfect silence the transform's rounding errors would be all there is to normalise.
        energy = np.maximum(energy, 1e-9 * running[:, -1:] + 1e-30)
        weight = (1 / (len(block) * energy)).astype(np.float32)

        size = fft.next_fast_len(max(block.shape[1], 2 * length))
        spectrum = fft.fft(block, size)
        matched = np.tile(fft.fft(self._sequence, size).conj(), 2)
        step = size // (2 * length)  # half a cycle over the sequence: at most 0.9 dB is lost
        reach = int(np.ceil(self._max_cfo * size / step))
        scores, cfos = np.zeros(lags, np.float32), np.zeros(lags)
        for shift in range(-reach * step, reach * step + 1, step):
            output = fft.ifft(spectrum * matched[-shift % size :][:size])[:, :lags]
            score = (np.abs(output) ** 2 * weight).sum(axis=0)
            cfos[score > scores] = shift / size
            np.maximum(scores, score, out=scores)
        return scores, cfos

    def _refine(self, arrival: np.ndarray, coarse: float) -> tuple[float, float]:
        """The maximum-likelihood offset under an unknown multipath channel, and the power."""
        inner = arrival[:, self._echo : -self._echo].astype(complex)
        count, paths = self._echoes.shape
        ramp = -2j * np.pi * np.arange(count)

        def unexplained(cfo: float) -> float:
            return -float(np.linalg.norm((inner * np.exp(ramp * cfo)) @ self._echoes) ** 2)

        reach = 0.75 / len(self._sequence)
        fit = optimize.minimize_scalar(
            unexplained, bounds=(coarse - reach, coarse + reach), options={"xatol": 1e-4 * reach}
        )
        noise = (np.linalg.norm(inner) ** 2 + fit.fun) / (count - paths)
        return float(fit.x), float(max(-fit.fun - paths * noise, 0.0) / inner.size)


def _echo_basis(sequence: np.ndarray, echo: int) -> np.ndarray:
    """Conjugated orthonormal columns that span the sequence's middle at delays within ±`echo`."""
    delayed = sliding_window_view(sequence.astype(complex), 2 * echo + 1)
    return np.linalg.qr(delayed)[0].conj()


def _noise_threshold(length: int, antennas: int) -> float:
    """In noise, the score times length and antennas is close to a Gamma(antennas) variable."""
    quantile = special.gammainccinv(antennas, _FALSE_ALARM) / antennas
    return float(-np.expm1(-_COLOUR_MARGIN * quantile / length))

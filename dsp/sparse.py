"""Sparse vectors: their largest entries, a random projection, and recovery from that by AMP."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import ndtr


def largest(magnitudes: np.ndarray, count: int) -> np.ndarray:
    """The places, in order, of up to `count` that are above zero. Of equal ones the first count.

    By a threshold, since the ties of `numpy.argpartition` depend on the processor.
    """
    edge = np.sort(magnitudes)[-min(count, len(magnitudes))] if count else np.inf
    chosen = magnitudes > edge
    if edge > 0:
        chosen[np.flatnonzero(magnitudes == edge)[: count - chosen.sum()]] = True
    return np.flatnonzero(chosen)


def keep_largest(values: np.ndarray, count: int) -> np.ndarray:
    """Top-k sparsification: a copy with zeros for all but the `count` largest magnitudes."""
    places, kept = largest(np.abs(values), count), np.zeros_like(values)
    kept[places] = values[places]
    return kept


@dataclass(frozen=True)
class RandomProjection:
    """A matrix A of random rows of a DCT. Its columns have random signs, and a norm of about 1.

    It serves compressive sensing as a Gaussian matrix does, in O(n log n) and without being stored.
    """

    rows: np.ndarray
    signs: np.ndarray  # float32
    points: int  # of the DCT: a quick length, up to which a vector is padded with zeros

    @classmethod
    def draw(cls, rows: int, columns: int, rng: np.random.Generator) -> "RandomProjection":
        """A new one of that shape, with no more rows than columns."""
        points = fft.next_fast_len(columns, real=True) if 2 * rows <= columns else columns
        signs = (rng.choice([-1, 1], columns) * np.sqrt(points / rows)).astype(np.float32)
        return cls(np.sort(rng.choice(points, rows, replace=False)), signs, points)

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Ax."""
        return fft.dct(x * self.signs, n=self.points, norm="ortho")[self.rows]

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        """Aᵀy."""
        spectrum = np.zeros(self.points, y.dtype)
        spectrum[self.rows] = y
        return fft.idct(spectrum, norm="ortho", overwrite_x=True)[: len(self.signs)] * self.signs


def amp(y: np.ndarray, matrix: RandomProjection, iterations: int) -> np.ndarray:
    """A sparse x with y = Ax + noise, by approximate message passing with a soft threshold.

    The threshold is a multiple of the residual's RMS, so neither the noise nor the sparsity has
    to be known.
    """
    rows, columns = len(y), len(matrix.signs)
    if rows == columns:
        return matrix.adjoint(y)
    scale = np.abs(y).max() or np.float32(1)  # so that no square leaves float32
    y = residual = y / scale
    x, multiple = np.zeros(columns, y.dtype), _minimax_threshold(rows / columns)
    for _ in range(iterations):
        noisy = x + matrix.adjoint(residual)
        threshold = np.float32(multiple * np.sqrt(np.mean(np.square(residual))))
        x = noisy - np.clip(noisy, -threshold, threshold)
        onsager = np.float32(min(np.count_nonzero(x) / rows, 1))
        residual = y - matrix.forward(x) + onsager * residual
    return x * scale


def _minimax_threshold(ratio: float) -> float:
    """The multiple that recovers the most non-zero entries from this ratio of rows to columns."""
    t = np.linspace(0.05, 6, 596)
    tail = (1 + t**2) * ndtr(-t) - t * np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)
    return float(t[np.argmax((1 - 2 * tail / ratio) / (1 + t**2 - 2 * tail))])

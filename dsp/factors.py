"""A gradient as a few outer products for each weight matrix, in a given number of real values.

A matrix G (outputs, inputs) is approximated by Σⱼ σⱼ uⱼ vⱼᵀ, from one step of power iteration. The
message is every vector of the gradient as it is, and then uⱼ and vⱼ of each component.

An error of relative power ε in a tensor g of n entries is taken to cost ε √n ‖g‖. That is what a
step of equal size in every entry, such as Adam's, loses. Ranks and powers both follow from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

_SPARE_RANK = 2  # directions that are tracked beyond those sent, so that a rank can grow


@dataclass(frozen=True)
class Tensors:
    """Where the matrices and the vectors lie in a flat gradient. Together they cover it."""

    matrices: tuple[tuple[int, int, int], ...]  # start, rows, columns
    vectors: tuple[tuple[int, int], ...]  # start, end

    @classmethod
    def of(cls, size: int, shapes: Sequence[tuple[int, tuple[int, ...]]]) -> "Tensors":
        """From each tensor's (start, shape). What no tensor covers counts as vectors too."""
        folded = [(start, s[0], int(np.prod(s[1:]))) for start, s in shapes if len(s) > 1]
        matrices = tuple(m for m in folded if m[1] + m[2] < m[1] * m[2])
        ends = {0, size, *(at for start, s in shapes for at in (start, start + int(np.prod(s))))}
        edges, taken = sorted(ends), {matrix[0] for matrix in matrices}
        spans = pairwise(edges)
        return cls(matrices, tuple(span for span in spans if span[0] not in taken))

    def values(self, rank: int) -> int:
        """The length of the message with this rank for every matrix, as far as it has one."""
        factors = sum(min(rank, m, n) * (m + n) for _, m, n in self.matrices)
        return factors + sum(end - start for start, end in self.vectors)


@dataclass(frozen=True)
class Message:
    """What `expand` turns into a gradient."""

    values: np.ndarray  # float32, at a mean power of 1 or all zero
    ranks: np.ndarray  # of each matrix
    scales: np.ndarray  # of each vector, then of each component


def compress(
    gradient: np.ndarray,
    tensors: Tensors,
    length: int,
    directions: list[np.ndarray | None],
    rng: np.random.Generator,
) -> tuple[Message, list[np.ndarray]]:
    """The best message of `length` values, and where the next power iteration should start.

    length: at least `tensors.values(1)`. directions: for each matrix (columns, any), or None.
    """
    even = 1  # the rank that every matrix could have
    while tensors.values(even) < min(length, tensors.values(even + 1)):
        even += 1
    components, worths = [], []
    for (start, m, n), last in zip(tensors.matrices, directions, strict=True):
        matrix = gradient[start : start + m * n].reshape(m, n)
        norm = _norm(matrix)
        width = min(m, n, even + _SPARE_RANK if last is None else max(last.shape[1], even) + 1)
        u, sigma, v = _power_step(matrix / np.float32(norm or 1), last, width, rng)
        components.append((u, sigma * norm, v))
        worths.append(sigma**2 * norm * np.sqrt(m * n))
    ranks = _ranks(tensors, worths, length)

    # A piece of l values and worth w gets the energy √(w l), which minimises the cost of the noise.
    pieces, scales = [], []
    for start, end in tensors.vectors:
        norm, count = _norm(gradient[start:end]), end - start
        amplitude = (norm * count**1.5) ** 0.25
        pieces.append(gradient[start:end].astype(np.float64) * (amplitude / (norm or 1)))
        scales.append(norm / (amplitude or 1))
    for (u, sigma, v), worth, rank in zip(components, worths, ranks, strict=True):
        for j in range(rank):
            left, right = (worth[j] * len(u)) ** 0.25, (worth[j] * len(v)) ** 0.25
            pieces += [left * u[:, j], right * v[:, j]]
            scales.append(sigma[j] / (left * right or 1))
    values = np.zeros(length)
    values[: sum(map(len, pieces))] = np.concatenate(pieces)
    rms = _norm(values) / np.sqrt(length) or 1.0
    factors = np.where(np.arange(len(scales)) < len(tensors.vectors), rms, rms**2)
    message = Message((values / rms).astype(np.float32), ranks, np.array(scales) * factors)
    return message, [
        v[:, : r + _SPARE_RANK - 1] for (_, _, v), r in zip(components, ranks, strict=True)
    ]


def expand(message: Message, tensors: Tensors, out: np.ndarray) -> None:
    """Multiply the factors out, into the flat gradient `out`."""
    at, scales = 0, iter(message.scales)
    for start, end in tensors.vectors:
        out[start:end] = next(scales) * message.values[at : at + end - start].astype(np.float64)
        at += end - start
    for (start, m, n), rank in zip(tensors.matrices, message.ranks, strict=True):
        rows = message.values[at : at + rank * (m + n)].reshape(rank, m + n)
        left = rows[:, :m].T * np.array([next(scales) for _ in range(rank)])
        np.matmul(
            left.astype(np.float32), rows[:, m:], out=out[start : start + m * n].reshape(m, n)
        )
        at += rows.size


def _norm(values: np.ndarray) -> float:
    return float(np.sqrt(np.square(values, dtype=np.float64).sum()))


def _power_step(
    matrix: np.ndarray, last: np.ndarray | None, width: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(u, σ, v) of the matrix projected on orth(matrix · Q), the strongest component first."""
    q = rng.standard_normal((matrix.shape[1], width), np.float32)
    if last is not None:
        q[:, : last.shape[1]] = last[:, :width]
    p = np.linalg.qr(matrix @ q)[0]
    v, sigma, turn = np.linalg.svd(matrix.T @ p, full_matrices=False)
    return p @ turn.T, sigma.astype(np.float64), v


def _ranks(tensors: Tensors, worths: list[np.ndarray], length: int) -> np.ndarray:
    """One component for each matrix, and then those that are worth most for their length."""
    ranks, left = np.ones(len(worths), np.intp), length - tensors.values(1)
    costs = [m + n for _, m, n in tensors.matrices]
    offers = [
        (w / costs[i], i)
        for i, worth in enumerate(worths)
        for w in worth[1:]
        if w > 1e-10 * worth[0]
    ]
    for _, index in sorted(offers, reverse=True):
        if costs[index] <= left:
            ranks[index] += 1
            left -= costs[index]
    return ranks

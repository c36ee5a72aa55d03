import numpy as np
import pytest
from scipy import optimize

from dsp.subspace import Coordinates

SHAPES = [(0, (12, 5, 3, 3)), (540, (12,)), (552, (3, 4)), (564, (20, 30))]
SIZE, RANK = 1164, 3


@pytest.fixture
def coordinates():
    return Coordinates.of(SIZE, SHAPES, RANK)


def random_bases(coordinates, rng, raised_db=0):
    lines = coordinates.tensors.lines
    parts = coordinates.tensors.by_matrix(rng.standard_normal((lines, RANK), np.float32))
    directions = np.concatenate([np.linalg.qr(part)[0] for pair in parts for part in pair])
    return coordinates.bases(directions, rng.integers(-raised_db, raised_db + 1, lines, np.int8))


@pytest.mark.parametrize("raised_db", [0, 20])
def test_it_keeps_all_but_what_lies_outside_both_subspaces(coordinates, raised_db):
    rng = np.random.default_rng(0)
    gradient, bases = (
        rng.standard_normal(SIZE, np.float32),
        random_bases(coordinates, rng, raised_db),
    )
    values = coordinates.project(gradient, bases)
    assert len(values) == coordinates.piece_lengths.sum() == 24 + 3 * (3 + 57) + 3 * (3 + 50)
    expected = gradient.astype(float)
    for (start, m, n), (p, q, row, column) in zip([(0, 12, 45), (564, 20, 30)], bases, strict=True):
        matrix, gains = expected[start : start + m * n].reshape(m, n), row * column.T
        matrix -= (np.eye(m) - p @ p.T) @ (matrix * gains) @ (np.eye(n) - q @ q.T) / gains
    np.testing.assert_allclose(coordinates.expand(values, bases, SIZE), expected, atol=1e-4)


def test_the_directions_settle_on_the_leading_singular_vectors(coordinates):
    rng = np.random.default_rng(0)
    gradient, bases = rng.standard_normal(SIZE, np.float32), random_bases(coordinates, rng)
    sketch = np.zeros((coordinates.tensors.lines, 2 * RANK), np.float32)
    for _ in range(1000):
        directions = coordinates.follow(coordinates.project(gradient, bases), bases, sketch)
        bases = coordinates.bases(directions, np.zeros(len(directions), np.int8))
    u, _, v = np.linalg.svd(gradient[564:].reshape(20, 30))
    np.testing.assert_allclose(np.abs(bases[1].outputs.T @ u[:, :RANK]), np.eye(RANK), atol=0.01)
    np.testing.assert_allclose(np.abs(v[:RANK] @ bases[1].inputs), np.eye(RANK), atol=0.01)


def test_the_gains_are_those_that_a_general_solver_finds(coordinates):
    lengths = coordinates.piece_lengths
    energies = lengths * np.random.default_rng(0).lognormal(0, 2, len(lengths))
    tensor = np.repeat([0, 1, 2, 3], [1, 1, 7, 7])
    worth = (np.sqrt([12, 12, 540, 600]) / np.sqrt(np.bincount(tensor, energies)))[tensor]

    def cost(logs):  # of the noise, at a power of 1
        return np.log((worth * lengths) @ np.exp(-2 * logs) * (energies @ np.exp(2 * logs)))

    best = optimize.minimize(cost, np.zeros(len(lengths))).fun
    assert cost(np.log(coordinates.piece_gains(energies))) == pytest.approx(best, abs=1e-3)

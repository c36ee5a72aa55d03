import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp.sparse import RandomProjection, amp, keep_largest


@given(st.lists(st.integers(-4, 4), min_size=1, max_size=60), st.integers(0, 70))
def test_the_largest_are_those_of_a_stable_sort(values, count):
    kept = sorted(range(len(values)), key=lambda i: -abs(values[i]))[:count]
    expected = [value * (i in kept) for i, value in enumerate(values)]
    assert keep_largest(np.float32(values), count).tolist() == expected


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (20, 97), (60, 97), (64, 64)])
def test_the_projection_is_a_matrix_with_columns_of_unit_norm(rows, columns):
    matrix = RandomProjection.draw(rows, columns, np.random.default_rng(0))
    dense = np.stack([matrix.forward(column) for column in np.eye(columns, dtype="f4")], axis=1)
    transposed = np.stack([matrix.adjoint(row) for row in np.eye(rows, dtype="f4")])
    np.testing.assert_allclose(transposed, dense, atol=1e-6)
    assert np.sum(dense**2) / columns == pytest.approx(1, abs=0.02)


def recovery_db(ratio, load, noise=0.0, scale=1.0, iterations=25):
    rng, columns = np.random.default_rng(1), 10_000
    matrix = RandomProjection.draw(rows := int(ratio * columns), columns, rng)
    x = np.zeros(columns, np.float32)
    x[: int(load * rows)] = rng.standard_normal(int(load * rows))
    y = matrix.forward(x)
    y += noise * y.std() * rng.standard_normal(rows, np.float32)
    found = amp(y * np.float32(scale), matrix, iterations).astype(float) / scale
    return 10 * np.log10(np.sum((found - x) ** 2) / np.sum(x**2))


@pytest.mark.parametrize(("ratio", "transition"), [(0.1, 0.19), (0.25, 0.27), (0.5, 0.385)])
def test_amp_is_exact_up_to_the_phase_transition_of_l1_minimisation(ratio, transition):
    assert recovery_db(ratio, 0.95 * transition) < -40
    assert -5 < recovery_db(ratio, 1.5) < 0  # with more unknowns than rows it must not diverge


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_amp_bears_noise_at_any_scale(scale):
    assert recovery_db(0.5, 0.1, noise=0.1, scale=scale) < -18

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp import payload
from dsp.payload import Scrambling


@given(
    devices=st.integers(1, 5),
    entries=st.integers(1, 700),
    subcarriers=st.integers(1, 64),
    scale=st.sampled_from([1e-30, 1.0, 1e30]),
    seed=st.integers(0, 1000),
)
def test_round_trip(devices, entries, subcarriers, scale, seed):
    gradients = (scale * np.random.default_rng(seed).normal(size=(devices, entries))).astype("f4")
    scrambling = Scrambling.draw(seed, range(devices), entries, permute=True, flip=True)
    norms = payload.norms(gradients)
    sent = scrambling.apply(payload.normalise(gradients, norms))
    assert np.mean(sent**2, axis=1) == pytest.approx(1, rel=1e-4)
    resources = payload.to_grid(sent, subcarriers).transpose(1, 2, 0)
    back = payload.rescale(scrambling.undo(payload.from_resources(resources, entries)), norms)
    np.testing.assert_allclose(back, gradients, rtol=1e-5)


def test_zero_gradient_stays_zero():
    zero = np.zeros((1, 8), np.float32)
    assert not payload.normalise(zero, payload.norms(zero)).any()


def test_entry_n_goes_on_subcarrier_n_mod_size():
    grid = payload.to_grid(np.arange(1, 11, dtype="f4")[None], 4)
    assert grid[0].tolist() == [[1, 2, 3, 4], [5, 6, 7, 8], [9, 10, 0, 0]]


def test_each_device_has_its_own_permutation_whoever_draws_it():
    together = Scrambling.draw(3, range(4), 100, permute=True, flip=True)
    alone = Scrambling.draw(3, [2], 100, permute=True, flip=True)
    assert np.array_equal(together.rows([2]).order, alone.order)
    assert np.array_equal(together.rows([2]).signs, alone.signs)
    assert len({row.tobytes() for row in together.order}) == 4


def test_scrambling_can_be_switched_off():
    values = np.arange(6, dtype="f4").reshape(2, 3)
    plain = Scrambling.draw(0, range(2), 3, permute=False, flip=False)
    assert np.array_equal(plain.apply(values), values)

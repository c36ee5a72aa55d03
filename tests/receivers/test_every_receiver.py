"""What must hold for every receiver that takes `(y, h, noise_var)`."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import receivers
from receivers.kernels import threads

pytestmark = pytest.mark.parametrize(
    "receiver",
    [receivers.cs, receivers.cs_paper, receivers.lmmse, receivers.mrc],
    ids=lambda receiver: receiver.__name__,
)
SIZES = [(40, 16), (12, 9)]  # more devices than real dimensions, and fewer


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1e4, 1e12])
@pytest.mark.parametrize("noise_var", [0.5, 0])
def test_units_do_not_matter(receiver, sparse_frame, size, unit, noise_var):
    _, y, h = sparse_frame(*size, noise_var)
    scaled, plain = receiver(y * unit, h * unit, noise_var * unit**2), receiver(y, h, noise_var)
    assert np.isclose(scaled, plain, atol=1e-3).all(axis=2).mean() >= 0.98


@pytest.mark.parametrize("size", SIZES)
def test_order_and_phase_of_antennas_and_order_of_devices_do_not_matter(
    receiver, sparse_frame, size
):
    _, y, h = sparse_frame(*size)
    rng = np.random.default_rng(0)
    devices, antennas = (rng.permutation(count) for count in size)
    turn = np.exp(2j * np.pi * rng.random(size[1]))
    moved = receiver((y * turn)[..., antennas], (h * turn[:, None])[:, antennas][..., devices], 1)
    assert_allclose(moved, receiver(y, h, 1)[..., devices], atol=1e-3)


@pytest.mark.parametrize("size", SIZES)
def test_a_resource_does_not_depend_on_the_others(receiver, sparse_frame, size):
    _, y, h = sparse_frame(*size, symbols=35)
    y[5, 1] *= 1e9
    whole = receiver(y, h, 1)
    for symbols, subcarriers in (np.s_[6:7], np.s_[1:2]), (np.s_[9:], np.s_[2:5]):
        part = receiver(y[symbols, subcarriers], h[subcarriers], 1)
        assert_array_equal(part, whole[symbols, subcarriers])


def test_threads_do_not_matter(receiver, sparse_frame, monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 5)
    _, y, h = sparse_frame(40, 16, subcarriers=203)

    def on(count):
        with threads.limited(count):
            assert threads.available() == (count or 5)
            return receiver(y, h, 1)

    alone = on(1)
    with ThreadPoolExecutor(3) as callers:
        for x in callers.map(on, [2, 3, None]):
            assert_array_equal(x, alone)


@pytest.mark.parametrize("size", SIZES)
def test_a_device_with_no_channel_gets_zeros_and_harms_no_other(receiver, sparse_frame, size):
    _, y, h = sparse_frame(*size)
    x = receiver(y, np.insert(h, [0, 5], 0, axis=2), 1)
    assert not x[..., [0, 6]].any()
    assert_allclose(np.delete(x, [0, 6], axis=2), receiver(y, h, 1), atol=1e-3)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("noise_var", [1, 0])
def test_silence_gives_zeros(receiver, sparse_frame, size, noise_var):
    _, y, h = sparse_frame(*size)
    assert not receiver(0 * y, h, noise_var).any()
    assert not receiver(y, 0 * h, noise_var).any()


@given(
    devices=st.integers(1, 70),
    antennas=st.integers(1, 20),
    symbols=st.integers(1, 34),
    noise_var=st.sampled_from([0, 1e-9, 1, 1e9]),
    spread_db=st.sampled_from([0, 60]),
)
def test_singular_channels_give_finite_symbols(
    receiver, sparse_frame, devices, antennas, symbols, noise_var, spread_db
):
    _, y, h = sparse_frame(devices, antennas, symbols=symbols, active=0.5)
    h[0] = h[0, :, :1]  # all devices alike
    h[1] = h[1, :1]  # all antennas alike
    h[2, -1] = 0
    h[3] = h[3].real
    x = receiver(y, h * np.logspace(0, -spread_db / 20, devices), noise_var)
    assert (x.shape, x.dtype) == ((symbols, 6, devices), np.float32)
    assert np.isfinite(x).all()


@pytest.mark.parametrize("sizes", [(0, 3, 2, 4), (5, 0, 2, 4), (5, 3, 0, 4), (5, 3, 2, 0)])
def test_an_empty_axis_is_no_error(receiver, sizes):
    symbols, subcarriers, _, devices = sizes
    x = receiver(np.ones(sizes[:3]), np.ones(sizes[1:]), 1)
    assert_array_equal(x, np.zeros((symbols, subcarriers, devices), np.float32), strict=True)


def test_any_layout_is_read_and_left_as_it_was(receiver, sparse_frame):
    _, y, h = sparse_frame(12, 9)
    y = y.astype(np.complex64)
    kept_y, kept_h = y.copy(), h.copy()
    x = receiver(y, h, 1)
    assert y.flags.writeable
    assert_array_equal(y, kept_y)
    assert_array_equal(h, kept_h)
    h.flags.writeable = False
    assert_array_equal(receiver(np.asfortranarray(y, complex), h, np.float32(1)), x)
    assert_array_equal(receiver(y.tolist(), h[..., ::-1].copy()[..., ::-1], 1.0), x)


@pytest.mark.parametrize("name", ["y", "h"])
@pytest.mark.parametrize("place", [0, -1])
@pytest.mark.parametrize(
    ("value", "message"),
    [(np.nan, "{} holds NaN"), (complex(0, np.inf), "{} holds NaN"), (1e25, "overflow")],
)
def test_a_bad_entry_is_refused(receiver, sparse_frame, name, place, value, message):
    frame = sparse_frame(21, 5, symbols=17, subcarriers=64)
    getattr(frame, name).flat[place] = value
    with pytest.raises(ValueError, match=message.format(name)):
        receiver(frame.y, frame.h, 1)


@pytest.mark.parametrize("noise_var", [-1, np.nan, np.inf, None, "1", 1j, np.ones(2)])
def test_a_bad_noise_power_is_refused(receiver, noise_var):
    with pytest.raises(ValueError, match="noise_var is"):
        receiver(np.ones((1, 3, 2)), np.ones((3, 2, 4)), noise_var)


@pytest.mark.parametrize(("y", "h"), [((3, 2), (3, 2, 4)), ((1, 3, 2), (3, 4, 2))])
def test_shapes_that_do_not_fit_are_refused(receiver, y, h):
    with pytest.raises(ValueError, match=r"\(subcarriers, antennas, devices\)"):
        receiver(np.ones(y), np.ones(h), 1)

from dataclasses import replace

import numba
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import receivers
from receivers import Layer
from receivers.kernels import threads


@pytest.mark.medium
@pytest.mark.parametrize(("devices", "antennas"), [(40, 2), (120, 6)], ids=["exact", "pooled"])
def test_separates_ten_devices_for_each_real_dimension(dense_frame, devices, antennas):
    sent = dense_frame([1] * devices, antennas, 0.1)
    assert sent.baseline_db() > -2
    assert sent.nmse_db(sent.lowrank()) < -20


@pytest.mark.parametrize(("shape", "batch"), [((12, 150), 1), ((150, 12), 1), ((18, 150), 3)])
def test_error_is_the_noise_in_the_degrees_of_freedom_of_that_rank(dense, send, shape, batch):
    sent = send(*dense([batch], shape), [batch], antennas=8, noise_var=1e-3)
    rows, columns = shape[0], shape[1] + 1
    share = batch * (rows + columns - batch) / (rows * columns)
    assert sent.nmse_db(sent.lowrank()) < 10 * np.log10(share * 1e-3 / 2 / 8) + 1


def test_mixed_batch_sizes_gain_whether_or_not_they_are_known(dense_frame):
    sent = dense_frame([1, 2, 3] * 4, 3, 0.01)
    known, unknown = (sent.lowrank(batch_sizes=sent.side.batch_sizes * n) for n in (1, 0))
    assert max(sent.nmse_db(known), sent.nmse_db(unknown)) < sent.baseline_db() - 10


def test_a_frame_that_cuts_a_layer_still_uses_its_whole_rows(dense, send):
    gradients, layers = dense([1] * 8, (20, 100))
    sent = send(gradients[:, 230:1830], layers, [1] * 8, 2, 0.01, start=230)
    assert sent.nmse_db(sent.lowrank()) < sent.nmse_db(sent.lowrank(layers=())) - 8


def _conv(devices, top):
    """Independent Gaussian entries, or the `top` share of entries whose power varies."""
    rng = np.random.default_rng(0)
    gradients = rng.normal(size=(devices, 20, 100))
    if top < 1:
        gradients *= rng.exponential(size=(devices, 20, 1))
        gradients *= rng.exponential(size=(devices, 1, 100))
        gradients *= abs(gradients) > np.quantile(abs(gradients), 1 - top, (1, 2), keepdims=True)
    return gradients.reshape(devices, -1), (Layer("conv", "conv", (20, 4, 5, 5), 0),)


@pytest.mark.parametrize("noise_var", [0.01, 1, 1e4])
@pytest.mark.parametrize(("devices", "antennas"), [(2, 1), (4, 4), (20, 2)])
@pytest.mark.parametrize("top", [1, 0.05], ids=["gaussian", "top-k"])
def test_keeps_up_where_there_is_no_low_rank(send, top, devices, antennas, noise_var):
    sent = send(*_conv(devices, top), [1] * devices, antennas, noise_var)
    assert sent.nmse_db(sent.lowrank()) < sent.baseline_db() + 0.5


@pytest.mark.parametrize(("devices", "antennas"), [(4, 4), (8, 2), (40, 16)])
@pytest.mark.parametrize(("top", "gain_db"), [(1, -0.5), (0.05, 5)], ids=["gaussian", "top-k"])
def test_without_layers_it_is_lmmse_or_uses_sparsity(send, top, gain_db, devices, antennas):
    sent = send(_conv(devices, top)[0], (), [0] * devices, antennas, 0.1)
    linear = receivers.lmmse(sent.y, sent.h, sent.noise_var)
    assert sent.nmse_db(sent.lowrank()) < sent.nmse_db(linear) - gain_db


@pytest.mark.parametrize("batch", [1, 8])
@pytest.mark.parametrize(("noise_var", "error_var"), [(100, 0), (1e6, 0), (0.01, 0.1), (10, 10)])
def test_keeps_up_in_noise_and_with_a_poorly_known_channel(
    dense_frame, batch, noise_var, error_var
):
    sent = dense_frame([batch] * 10, 1, noise_var, error_var=error_var)
    assert sent.nmse_db(sent.lowrank()) < sent.baseline_db() + 0.5


def test_survives_being_told_a_hundredth_of_the_noise(dense_frame):
    sent = dense_frame([1] * 20, 2, 1.0)
    assert sent.nmse_db(replace(sent, noise_var=0.01).lowrank()) < sent.nmse_db(sent.lowrank()) + 3


@pytest.mark.parametrize("batch", [1, 4])
def test_no_noise(dense_frame, batch):
    sent = dense_frame([batch] * 4, 4, 0.0)
    assert sent.nmse_db(sent.lowrank()) < -60


@pytest.mark.parametrize("unit", [1e-6, 1e4])
@pytest.mark.parametrize("batch", [1, 3])
def test_units_do_not_matter(dense_frame, batch, unit):
    sent = dense_frame([batch] * 10, 2, 0.1)
    scaled = replace(sent, y=sent.y * unit, h=sent.h * unit, noise_var=0.1 * unit**2)
    assert np.mean(np.square(scaled.lowrank() - sent.lowrank())) < 1e-6


@pytest.mark.parametrize(("sizes", "antennas"), [([1] * 120, 6), ([1, 4, 0] * 30, 4)])
def test_neither_earlier_calls_nor_threads_change_a_bit(dense_frame, monkeypatch, sizes, antennas):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 5)
    sent, shares = dense_frame([size or 2 for size in sizes], antennas, 0.1), np.ones(len(sizes))
    sent = replace(sent, side=replace(sent.side, batch_sizes=np.array(sizes)))
    with threadpool_limits(1), threads.limited(1):
        first = sent.recover(shares)
    dense_frame([1] * 20, 2, 5.0).lowrank()
    for count in 2, 5:
        with threadpool_limits(4), threads.limited(count):
            again = sent.recover(shares)
        np.testing.assert_array_equal(again.x, first.x)
        np.testing.assert_array_equal(again.mean, first.mean)


@pytest.mark.parametrize("admitted", [2, 1], ids=["honest", "said to be 1"])
def test_a_few_larger_batches_cost_only_their_own_share(dense_frame, admitted):
    alike, mixed = (dense_frame([size] * 2 + [1] * 38, 2, 0.1) for size in (1, 2))
    x = mixed.lowrank(batch_sizes=np.array([admitted] * 2 + [1] * 38))
    assert mixed.nmse_db(x) < alike.nmse_db(alike.lowrank()) + 3


@pytest.mark.parametrize(("true", "said"), [(3, 1), (4, 2)])
def test_a_batch_size_that_the_samples_contradict_is_not_believed(dense_frame, true, said):
    sent = dense_frame([true] * 6, 2, 0.01)
    x = sent.lowrank(batch_sizes=np.full(6, said))
    assert sent.nmse_db(x) < sent.nmse_db(sent.lowrank()) + 1.5


def test_weight_decay_in_a_single_sample_s_gradient_is_not_lost(dense, send):
    gradients, layers = dense([1] * 4)
    gradients += 0.5 * gradients.std() * np.random.default_rng(0).normal(size=gradients.shape[1])
    sent = send(gradients, layers, [1] * 4, 4, 0.01)
    assert sent.nmse_db(sent.lowrank()) < -20  # rank one would stop at -7 dB


@pytest.mark.parametrize("flip", [True, False], ids=["sign flips", "none"])
@pytest.mark.parametrize("shift", [0.125, 0.5, -0.5], ids=["mean", "half", "up"])
def test_shifted_inputs_cost_little(dense, send, shift, flip):
    raw, shifted = (
        send(*dense([1] * 40, shift=each), [1] * 40, 2, 0.1, flip=flip) for each in (0.0, shift)
    )
    assert shifted.nmse_db(shifted.lowrank()) < raw.nmse_db(raw.lowrank()) + 3


@pytest.mark.parametrize("flip", [True, False], ids=["sign flips", "none"])
def test_inputs_with_a_shift_of_their_own_are_still_separated(dense, send, flip):
    shifted = dense([1] * 40, shift=np.linspace(0, 0.5, 150))
    sent = send(*shifted, [1] * 40, 2, 0.1, flip=flip)
    assert sent.nmse_db(sent.lowrank()) < sent.baseline_db() - 20


def test_silent_and_unheard_devices_and_empty_resources_are_zero(dense, send):
    gradients, layers = dense([1] * 5)
    gradients[1] = 0
    sent = send(gradients, layers, [1] * 5, 2, 0.0)
    sent.y[:] -= np.einsum(
        "nm,sn->snm", sent.h[:, :, 3], sent.side.to_symbols(sent.unit, 100)[..., 3]
    )
    sent.h[:, :, 3] = 0
    x = sent.lowrank()
    assert x.dtype == np.float32
    assert not x[:, :, [1, 3]].any()
    assert not x.reshape(-1, 5)[sent.side.entries :].any()
    sent.unit[3] = 0
    assert sent.nmse_db(x) < -40
    assert not sent.lowrank(norms=np.zeros(5)).any()


@pytest.mark.parametrize("batch", [1, 2])
@pytest.mark.parametrize("shape", [(1, 1), (2, 1), (1, 9), (3, 3)])
def test_tiny_layers(send, shape, batch):
    gradients = np.outer(np.arange(shape[0]) + 1.0, np.arange(shape[1]) - 2.5).reshape(1, -1)
    sent = send(gradients, (Layer("fc", "dense", shape, 0),), [batch], 2, 1e-4)
    assert sent.nmse_db(sent.lowrank()) < -30


@pytest.mark.parametrize("batch", [1, 3])
def test_a_silent_receiver_gives_zeros(dense_frame, batch):
    sent = dense_frame([batch] * 20, 2, 0.0)
    assert not replace(sent, y=0 * sent.y).lowrank().any()


def test_side_knowledge_of_another_frame_is_refused(dense_frame):
    sent = dense_frame([1] * 3, 2, 1.0)
    with pytest.raises(ValueError, match=r"2 norms .* 3 devices"):
        sent.lowrank(norms=np.ones(2))
    with pytest.raises(ValueError, match=r"1812 entries.* 5 symbols"):
        receivers.lowrank(sent.y[:5], sent.h, 1.0, sent.side)
    with pytest.raises(ValueError, match="channel_error is 2"):
        sent.lowrank(channel_error=2)
    with pytest.raises(ValueError, match="y holds NaN"):
        replace(sent, y=sent.y * np.nan).lowrank()

import numpy as np

from dsp.channel.measured import Measured, arrange, impulse_responses, shorten, unit_power
from dsp.seeds import complex_normal


def random_set(*shape):
    return complex_normal(np.random.default_rng(0), shape, 1.0)


def test_axes_that_share_a_role_are_merged():
    array = random_set(2, 3, 4, 5)
    arranged = arrange(array, ["antenna", "device", "frequency", "antenna"])
    assert arranged.shape == (4, 1, 10, 3)
    assert arranged[2, 0, 1 * 5 + 3, 2] == array[1, 2, 2, 3]


def test_a_late_channel_is_recovered_from_shuffled_subcarriers_without_dc():
    taps = np.zeros((57, 1, 2, 1), complex)
    taps[20:23, 0, :, 0] = [[0.3j, 0.1], [1, -0.9j], [0.2, 0.4]]
    bins = np.random.default_rng(0).permutation([b for b in range(-28, 29) if b])
    found = impulse_responses(np.fft.fft(taps, axis=0)[bins], bins)
    np.testing.assert_allclose(found, np.roll(taps, 28 - 21, axis=0), atol=1e-3)


def test_each_device_keeps_its_strongest_run_of_taps_at_all_antennas():
    taps = np.zeros((12, 1, 2, 2), np.complex64)
    taps[2, 0, 0, 0], taps[3, 0, 1, 0], taps[11, 0, 0, 0] = 2, 3, 1
    taps[8:10, 0, 1, 1] = 4, 5
    short, kept = shorten(taps, 2)
    assert short[:, 0].tolist() == [[[2, 0], [0, 4]], [[0, 0], [3, 5]]]
    assert kept == 54 / 55


def test_path_loss_is_kept_or_removed():
    values = random_set(4, 3, 5, 2) * [1, 10]

    def energy(scaled):
        return np.sum(np.abs(scaled) ** 2, axis=0).mean(axis=1)

    np.testing.assert_allclose(
        energy(unit_power(values)), energy(values) / energy(values).mean(), 1e-5
    )
    np.testing.assert_allclose(energy(unit_power(values, each_device=True)), 1, 1e-5)


def test_a_large_enough_set_is_played_in_order_again_and_again():
    responses = random_set(4, 3, 5, 6)
    source = Measured(responses, antennas=2, devices=6, seed=0)
    for round, snapshot in ((1, 0), (3, 2), (4, 0)):
        np.testing.assert_array_equal(source.draw(round), responses[:, snapshot, :2])


def test_a_small_set_gives_each_device_another_measurement_with_its_antennas_together():
    responses = random_set(8, 10, 3, 2)
    taps = Measured(responses, antennas=7, devices=20, seed=0).draw(1)
    assert taps.shape == (8, 7, 20)
    measured = responses.transpose(1, 3, 0, 2).reshape(20, -1)
    for group in (taps[:, :3], taps[:, 3:6]):
        drawn = group.reshape(-1, 20)
        alike = np.abs(measured.conj() @ drawn) / np.sum(np.abs(measured) ** 2, axis=1)[:, None]
        same = np.isclose(alike, 1, atol=1e-5)
        assert same.sum(0).tolist() == same.sum(1).tolist() == [1] * 20

import numpy as np
import pytest

from testbed import Uplink


def _advice(receiver, devices, antennas, *, batch=1, noise_power=1.0, rounds=4, flat=False):
    """What the server says in each round, with no side path that could show it the truth."""
    rng = np.random.default_rng(0)
    keys = {"receiver": receiver, "devices": devices, "antennas": antennas, "csi": "pilots"}
    keys |= {"channel": {"noise_power": noise_power}, "network": {"score": False}}
    said = []
    with Uplink("paper", **keys) as uplink:
        for _ in range(rounds):
            errors = rng.normal(size=(devices, 12, batch))
            inputs = rng.random((devices, batch, 256)) * (rng.random((devices, batch, 256)) < 0.15)
            gradients = [matrix.ravel() if flat else [matrix] for matrix in errors @ inputs]
            said.append(uplink.mean(gradients, batch_sizes=[batch] * devices).events)
    return said


@pytest.mark.parametrize(
    ("receiver", "devices", "antennas"),
    [("cs", 16, 8), ("cs_paper", 40, 16), ("lmmse", 8, 4), ("mrc", 8, 8), ("lowrank", 20, 2)],
)
def test_a_receiver_within_its_range_gets_no_advice(receiver, devices, antennas):
    assert _advice(receiver, devices, antennas) == [[]] * 4


@pytest.mark.parametrize("receiver", ["cs", "cs_paper", "lmmse", "mrc"])
def test_too_many_devices_are_named_once_in_the_third_round_and_the_remedy_works(receiver):
    first, second, (advice,), fourth = _advice(receiver, 8, 1)
    assert first == second == fourth == []
    assert f"{receiver} is outside the range" in advice
    assert "Set `receiver: lowrank`" in advice
    assert _advice("lowrank", 8, 1) == [[]] * 4


@pytest.mark.parametrize("receiver", ["lmmse", "lowrank"])
def test_more_unknowns_than_equations_call_for_another_scheme(receiver):
    (advice,) = _advice(receiver, 40, 1, batch=16, rounds=3)[-1]
    assert "Set `scheme: factors`" in advice


def test_gradients_without_layers_are_sent_to_more_antennas_and_that_works():
    (advice,) = _advice("cs", 8, 1, batch=16, rounds=3, flat=True)[-1]
    assert "`receiver: lmmse` with 4 antennas" in advice
    assert _advice("lmmse", 8, 4, batch=16, flat=True) == [[]] * 4


@pytest.mark.parametrize("receiver", ["cs", "lmmse", "lowrank"])
def test_noise_is_not_blamed_on_the_number_of_devices(receiver):
    (advice,) = _advice(receiver, 2, 2, batch=16, noise_power=100, rounds=3)[-1]
    assert "raise the transmit power" in advice

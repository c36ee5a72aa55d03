"""What the model learns through the baselines, with 20 devices on four antennas at 0 dB."""

import numpy as np
import pytest

import airgrad
from testbed.study.compare import JOB

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def accuracy(scheme, partition="dirichlet", options=None, **channel):
    learning = {"partition": partition, "test_every": 20}
    keys = {"scheme": scheme, "options": options, "learning": learning, "channel": channel}
    runs = (airgrad.run(JOB, rounds=20, seed=seed, **keys) for seed in (0, 1, 2))
    return 100 * np.mean([run.rounds[-1]["accuracy"] for run in runs])


@pytest.mark.parametrize("scheme", ["truncated", "onebit", "blind", "vote", "energy"])
def test_neither_a_trace_of_path_loss_nor_one_lost_device_sinks_a_scheme(scheme):
    equal = accuracy(scheme, taps=1)
    assert accuracy(scheme, taps=1, path_loss_db=[0] * 19 + [0.001]) == pytest.approx(equal, abs=1)
    assert accuracy(scheme, taps=1, path_loss_db=[0] * 19 + [60]) > equal - 3


def test_blind_learns_as_well_in_a_cell_as_with_every_device_at_its_edge():
    assert accuracy("blind", cell_radius_m=100) > accuracy("blind") - 2


def test_zero_forcing_learns_the_classes_of_weak_devices_and_mmse_does_not():
    mmse, zero_forcing = (
        accuracy("aircomp", "one-class", {"unbiased": unbiased}, path_loss_db=[0] * 10 + [20] * 10)
        for unbiased in (False, True)
    )
    assert zero_forcing > mmse + 10

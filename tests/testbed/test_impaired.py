"""The `impaired` preset, through real processes."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from testbed import Uplink
from testbed.errors import InputError
from testbed.setup.impairments import impaired_air

ROUNDS = 3


def gradients(number):
    """Sparse and heavy-tailed, and at a different scale for each of the eight devices."""
    rng, shape = np.random.default_rng(number), (8, 15_910)
    values = rng.standard_normal(shape) * rng.exponential(size=shape) * (rng.random(shape) < 0.1)
    return values * np.geomspace(0.5, 2, 8)[:, None]


def exchange(rounds=ROUNDS, **keys):
    with Uplink("impaired", **keys) as uplink:
        return uplink.config, [uplink.mean(gradients(number)) for number in range(rounds)]


def error_db(results):
    """Of the mean that arrived, worked out here and not by the link's scorer."""
    true = np.array([gradients(number).mean(axis=0) for number in range(len(results))])
    arrived = np.array([result.mean for result in results])
    return 10 * np.log10(np.sum((arrived - true) ** 2) / np.sum(true**2))


@pytest.fixture(scope="module")
def free_running():
    return exchange()


@pytest.mark.medium
def test_free_clocks_come_within_3_db_of_ideal_ones(free_running):
    _, results = free_running
    _, ideal = exchange(impairments={"ideal_clocks": True})
    assert error_db(results) < min(-15, error_db(ideal) + 3)
    for result, other in zip(results, ideal, strict=True):
        assert result.figures.heard == list(range(8))
        assert result.figures.nmse_db < min(-15, other.figures.nmse_db + 3)


def test_the_reported_clocks_are_the_true_ones(free_running):
    config, results = free_running
    air = impaired_air(config)
    true_ppm = [c.error_ppm(0) - air.radio_clocks[0].error_ppm(0) for c in air.device_clocks]
    assert np.ptp(true_ppm) > 25
    assert results[-1].figures.device_clock_ppm == pytest.approx(true_ppm, abs=0.05)


@pytest.mark.medium
def test_without_the_corrections_nothing_gets_through():
    _, results = exchange(rounds=1, sync={"correct": False})
    assert results[0].figures.nmse_db > -1
    assert error_db(results) > -1


def test_a_frame_without_empty_band_edges_is_refused():
    with pytest.raises(InputError, match="empty band edges"):
        exchange(frame={"subcarriers": "all"})


@pytest.mark.slow
def test_training_meets_the_targets_over_30_rounds_and_five_seeds():
    checkout = Path(__file__).resolve().parents[2]
    command = [sys.executable, "-m", "benchmarks.sync"]
    done = subprocess.run(command, cwd=checkout, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr

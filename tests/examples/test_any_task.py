"""Regression, a text model and an autoencoder learn over the air as they do without errors."""

import runpy
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "any_task.py"
# What there is to learn: the noise's variance is 0.25, guessing a topic costs ln 3 = 1.10, and the
# mean digit is off by 0.067.
BOUNDS = {"regression": 0.28, "text": 0.7, "autoencoder": 0.058}


@pytest.mark.medium
@pytest.mark.parametrize(
    ("task", "link"),
    [
        *((task, "model") for task in ("regression", "text")),
        *(pytest.param(task, "zmq", marks=pytest.mark.slow) for task in BOUNDS),
    ],
)
def test_the_loss_is_within_five_percent_of_the_error_free_one(task, link):
    example = runpy.run_path(str(EXAMPLE))
    links = example["OVER_THE_AIR"] | {"link": link}, example["ERROR_FREE"]
    air, exact = (example["losses"](task, each)[-1] for each in links)
    assert air != exact
    assert air == pytest.approx(exact, rel=0.05)
    assert exact < BOUNDS[task]

from pathlib import Path

import numpy as np
import pytest
import torch

import airgrad


def _data():
    index = np.arange(480)
    inputs = np.sin(np.outer(index + 1, np.arange(1, 25)) * 0.37)
    inputs += np.eye(4).repeat(6, 1)[index % 4]
    return (inputs[:400], index[:400] % 4), (inputs[400:], index[400:] % 4)


@pytest.fixture(scope="session")
def small():
    """The keys of a run that takes a few milliseconds a round."""
    keys = {"link": "model", "devices": 8, "antennas": 4, "rounds": 3, "batch": 4}
    return keys | {"dataset": _data(), "model": lambda: torch.nn.Linear(24, 4)}


@pytest.fixture(scope="session")
def rounds(small):
    """The lines of such a run, without their timings."""

    def lines(out=None, **keys):
        run = airgrad.run("loopback", out, resume=bool(out), **small | keys)
        return [line | {"seconds": 0} for line in run.rounds]

    return lines


@pytest.fixture
def examples(monkeypatch):
    """examples/custom_parts.py, importable as a user's own file is."""
    monkeypatch.chdir(Path(__file__).parents[3] / "examples")
    monkeypatch.syspath_prepend(".")
    return __import__("custom_parts")

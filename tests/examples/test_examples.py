"""The examples, run as a user would. The flowgraphs are in tests/testbed/gnuradio."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from testbed import Uplink
from testbed.config import load_config
from testbed.training import run

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def _no_telemetry(monkeypatch):
    monkeypatch.setenv("FLWR_TELEMETRY_ENABLED", "0")


@pytest.mark.medium
@pytest.mark.parametrize(("name", "rounds"), [("pytorch_loop", 15), ("flower_strategy", 3)])
def test_a_loop_of_ones_own_trains_over_zmq(tmp_path, name, rounds):
    command = [sys.executable, EXAMPLES / f"{name}.py", "--rounds", str(rounds)]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert float(re.search(rf"round {rounds}: accuracy ([\d.]+)%", printed)[1]) > 70
    assert "nmse" in printed.lower()


def test_without_link_errors_the_strategy_is_flowers_own_fedavg():
    example = runpy.run_path(str(EXAMPLES / "flower_strategy.py"))
    rng, start = np.random.default_rng(0), [np.ones((10, 7)), np.zeros(10)]
    shards = [(rng.normal(size=(n, 7)), rng.integers(0, 10, n)) for n in (3, 40, 11)]

    def weights_after(strategy, *arguments):
        clients = example["SimpleClientManager"]()
        for cid, shard in enumerate(shards):
            clients.register(example["InProcess"](str(cid), example["SoftmaxClient"](*shard)))
        initial = example["ndarrays_to_parameters"](start)
        chosen = example[strategy](*arguments, fraction_evaluate=0, initial_parameters=initial)
        server = example["Server"](client_manager=clients, strategy=chosen)
        server.fit(2, None)
        return np.concatenate(example["parameters_to_ndarrays"](server.parameters), axis=None)

    with Uplink(devices=5, receiver="perfect") as uplink:  # two devices have no client
        ours = weights_after("OverTheAir", uplink)
    np.testing.assert_allclose(ours, weights_after("FedAvg"), atol=1e-5)


def test_the_custom_receiver_beats_the_lmmse_that_it_starts_from(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    keys = {"link": "model", "devices": 10, "antennas": 4, "rounds": 1}
    custom, lmmse = (
        run(load_config(keys | {"receiver": receiver}), None)[0]["nmse_db"]
        for receiver in ("custom_receiver:reweighted", "lmmse")
    )
    assert custom < lmmse - 3


@pytest.mark.medium
def test_fedavg_learns_the_digits_through_aircomp():
    config = load_config(EXAMPLES / "fedavg.yaml", ["rounds=10"])
    assert config.warnings("run") == []
    assert run(config, None)[-1]["accuracy"] > 0.6

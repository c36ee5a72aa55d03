"""The strategy in Flower's own simulation, with a model that has BatchNorm.

Flower's runtime makes the nodes and carries the messages. Only its executor of client apps is
replaced: that is Ray, which asks cloud metadata addresses where it runs, whatever its settings.
"""

# ruff: noqa: E402
import copy
import importlib.machinery
import os
import sys
import types

import numpy as np
import pytest
import torch
from torch import nn

os.environ["FLWR_TELEMETRY_ENABLED"] = "0"  # for good: Flower's threads read it when they please
pytest.importorskip("flwr.supercore.telemetry").FLWR_TELEMETRY_ENABLED = "0"

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.server.superlink.fleet.vce.backend import Backend
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from flwr.simulation import run_simulation

from airgrad import InputError, Uplink
from airgrad.flower import OverTheAir

SAMPLES = (16, 48, 160)
OPTIONS = {"fraction_evaluate": 0, "min_available_nodes": len(SAMPLES), "min_train_nodes": 3}


class InProcess(Backend):
    num_workers = 1

    def build(self, app_fn):
        self.app = app_fn()

    def is_worker_idle(self):
        return True

    def terminate(self):
        pass

    def process_message(self, message, context):
        return self.app(copy.deepcopy(message), context), context


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 4))


def samples(count):
    """Large inputs, so that the variances dwarf the weights."""
    labels = torch.arange(count) % 4
    noise = torch.randn(count, 8, generator=torch.Generator().manual_seed(count))
    return 100 * (noise + 4 * torch.eye(8)[labels]), labels


def train(message, context):
    part, config = context.node_config["partition-id"], message.content["config"]
    if part == config.get("failing"):
        raise RuntimeError("a flat battery")
    model, (inputs, labels) = network(), samples(SAMPLES[part])
    model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    optimiser = torch.optim.SGD(model.parameters(), lr=0.1)
    for batch in torch.arange(len(labels)).split(16):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(inputs[batch]), labels[batch]).backward()
        optimiser.step()
    records = {
        "arrays": ArrayRecord(model.state_dict()),
        "metrics": MetricRecord({"num-examples": len(labels), "part": part}),
    }
    if "stride" in config:
        records["seat"] = ConfigRecord({"airgrad-device": part * config["stride"]})
    return Message(RecordDict(records), reply_to=message)


@pytest.fixture(scope="module")
def outcomes():
    """What each case gave, or raised, in one simulation."""
    found, server, client = {}, ServerApp(), ClientApp()
    client.train()(train)

    @server.main()
    def main(grid, context):
        def start(strategy, rounds, **config):
            initial = ArrayRecord(network().state_dict())
            return strategy.start(grid, initial, rounds, train_config=ConfigRecord(config))

        def over(rounds, keys, **config):
            with Uplink(**keys) as uplink:
                try:
                    return start(OverTheAir(uplink, **OPTIONS), rounds, **config)
                except InputError as error:
                    return str(error)

        perfect = {"devices": 5, "receiver": "perfect"}
        found["fedavg"], found["perfect"] = start(FedAvg(**OPTIONS), 2), over(2, perfect)
        found["air"] = over(6, {"devices": 3, "antennas": 4, "receiver": "lmmse"}, stride=1)
        found["failing"] = over(1, perfect, failing=2)
        for name in ("sampled", "sampled again"):
            with Uplink(**perfect) as uplink:
                half = OPTIONS | {"fraction_train": 0.5, "min_train_nodes": 1}
                found[name] = start(OverTheAir(uplink, **half), 3, stride=1)
        found["few"] = over(1, perfect | {"devices": 2})
        found["same"], found["beyond"] = over(1, perfect, stride=0), over(1, perfect, stride=3)

    with pytest.MonkeyPatch.context() as patch:
        for name in ("ray", f"{Backend.__module__.rpartition('.')[0]}.raybackend"):
            module = types.ModuleType(name)
            module.__spec__, module.RayBackend = (
                importlib.machinery.ModuleSpec(name, None),
                InProcess,
            )
            patch.setitem(sys.modules, name, module)
        run_simulation(server, client, num_supernodes=len(SAMPLES))
    return found


@pytest.mark.medium
def test_without_link_errors_it_is_flowers_own_fedavg(outcomes):
    ours, theirs = (outcomes[name].arrays.to_torch_state_dict() for name in ("perfect", "fedavg"))
    assert list(ours) == list(network().state_dict())
    counter = ours.pop("1.num_batches_tracked")
    assert (counter.dtype, int(counter)) == (torch.int64, 16)  # twice (16 + 3·48 + 10·160) / 224
    for name, tensor in ours.items():
        np.testing.assert_allclose(tensor, theirs[name], rtol=1e-4, atol=1e-5)
    metrics = [outcomes[name].train_metrics_clientapp[2] for name in ("perfect", "fedavg")]
    assert metrics[0]["part"] == pytest.approx(metrics[1]["part"])


def test_it_learns_over_iq_samples(outcomes):
    model, (inputs, labels) = network().eval(), samples(400)
    model.load_state_dict(outcomes["air"].arrays.to_torch_state_dict())
    assert (model(inputs).argmax(1) == labels).float().mean() > 0.9
    assert model[1].running_var.min() > 100
    metrics = outcomes["air"].train_metrics_clientapp[6]
    assert metrics["heard"] == 3
    assert -25 < metrics["mean_nmse_db"] < 0 < metrics["airtime_s"]


def test_a_client_that_fails_sits_the_round_out(outcomes):
    metrics = outcomes["failing"].train_metrics_clientapp[1]
    assert (metrics["heard"], metrics["part"]) == (2, pytest.approx(48 / 64))


def test_a_sample_of_named_devices_repeats(outcomes):
    first, second = (outcomes[key].train_metrics_clientapp for key in ("sampled", "sampled again"))
    assert [(each["heard"], each["part"]) for each in first.values()] == [
        (1, each["part"]) for each in second.values()
    ]


def test_nodes_that_do_not_fit_the_devices_are_refused(outcomes):
    assert "Flower has 3 nodes, but the Uplink has 2 devices" in outcomes["few"]
    assert "two nodes have the same airgrad-device" in outcomes["same"]
    assert "airgrad-device 6; give a whole number from 0 to 4" in outcomes["beyond"]

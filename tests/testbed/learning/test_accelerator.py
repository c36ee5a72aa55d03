"""Learning on torch's `lazy` device, which refuses what a GPU refuses, and on any real one."""

import numpy as np
import pytest
import torch
from sklearn.metrics import f1_score
from torch import nn

from airgrad import InputError, RunError
from fl import accelerator
from fl.tensors import Feed

DEVICES = ["lazy", *(name for name in ("cuda", "mps") if getattr(torch, name).is_available())]
pytestmark = pytest.mark.parametrize("device", DEVICES)


def tied():
    first, second = nn.Linear(36, 36), nn.Linear(36, 36)
    second.weight = first.weight
    first.bias.register_hook(torch.zeros_like)
    return nn.Sequential(nn.Flatten(), first, nn.Tanh(), second, nn.Linear(36, 3))


def normalised():
    return nn.Sequential(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.Flatten(), nn.Linear(32, 3))


def f1(outputs, targets):
    return f1_score(targets, outputs.numpy().argmax(1), average=None)


def penalty(outputs, targets, model):
    return outputs.square().mean() + sum(weight.square().sum() for weight in model.parameters())


CASES = {
    "fedsgd": ({"model": "mlp"}, {"metric": f1}),
    "fedavg": ({}, {"algorithm": "fedavg", "local_momentum": 0.9, "augment": "crop-flip"}),
    "scaffold": ({"downlink": {"snr_db": 30}}, {"algorithm": "scaffold", "micro_batch": 5}),
    "batch norm": ({"model": normalised}, {"algorithm": "fedprox", "metric": penalty}),
    "ties and hooks": ({"model": tied}, {}),
    "class weights": ({}, {"loss": nn.CrossEntropyLoss(torch.tensor([1.0, 2, 3]))}),
}


@pytest.mark.medium
@pytest.mark.parametrize("name", CASES)
def test_it_ends_where_the_cpu_does(run, weights, device, name):
    keys, learning = CASES[name]
    cpu, other = (
        run(None, keys, accelerator=a, local_steps=2, **learning) for a in ("cpu", device)
    )
    tolerance = 1e-4 if device == "lazy" else 1e-2  # CUDA convolves with shorter mantissas
    np.testing.assert_allclose(weights(other), weights(cpu), atol=tolerance)
    for key in cpu.rounds[-1].keys() & {"loss", "train_loss", "metric", "metric.0"}:
        assert other.rounds[-1][key] == pytest.approx(cpu.rounds[-1][key], rel=10 * tolerance)


@pytest.mark.parametrize("fits", [True, False])
def test_the_data_is_moved_once_if_it_fits(job, run, monkeypatch, device, fits):
    places, converted, convert = set(), [], Feed.batch

    def watch(model, batches):
        places.update(t.device.type for batch in batches for t in (*batch, *model.parameters()))
        next(model.parameters()).detach().add_(1e-3)
        converted.append("trained")

    monkeypatch.setattr(accelerator, "_free_bytes", lambda _: 1e9 * fits)
    monkeypatch.setattr(Feed, "batch", lambda *a: converted.append("copied") or convert(*a))
    pixels = [((40 * x + 100).astype(np.uint8), y) for x, y in (job.train[3], job.test)]
    found = run(None, {"dataset": pixels}, algorithm=watch, accelerator=device, partition="iid")
    assert places == {device}
    assert ("copied" in converted[converted.index("trained") :]) != fits
    inputs, labels = torch.tensor(pixels[1][0]) / 255, torch.tensor(pixels[1][1])
    expected = nn.functional.cross_entropy(found.model(inputs), labels).item()
    assert found.rounds[-1]["loss"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_nodes_use_it_and_a_run_may_go_on_without_it(run, weights, tmp_path, device):
    keys = {"link": "zmq", "scheme": "aircomp", "antennas": 2, "resume": True}
    run(tmp_path / "moved", keys | {"rounds": 2}, algorithm="scaffold", accelerator=device)
    moved, whole = (run(tmp_path / name, keys, algorithm="scaffold") for name in ("moved", "whole"))
    np.testing.assert_allclose(weights(moved), weights(whole), atol=1e-3)


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 20.00 GiB."),
        RuntimeError("MPS backend out of memory (MPS allocated: 9.01 GB)"),
    ],
)
def test_running_out_of_its_memory_gets_the_remedy(run, device, error):
    class Greedy(nn.Linear):
        def forward(self, inputs):
            if len(inputs) == 8:
                raise error
            return super().forward(inputs.flatten(1))

    with pytest.raises(RunError, match=r"accelerator ran out of memory.*learning.micro_batch"):
        run(None, {"model": Greedy(36, 3)}, accelerator=device)


def test_a_device_that_is_not_there_is_refused(run, device):
    for name in ("cuda:99", "meta", "abacus"):
        with pytest.raises(InputError, match=f"accelerator is {name}, on which torch.*give cpu"):
            run(accelerator=name)
    found = accelerator.find_device("auto").type
    assert found == (DEVICES[1] if DEVICES[1:] else "cpu")

"""The same bits on any number of threads, whatever the model and the algorithm draw."""

import json
import random
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, vmap
from torch.nn.functional import cross_entropy
from torch.utils.checkpoint import checkpoint

import airgrad
from fl.algorithms import fedavg
from fl.layout import ChannelsLast
from fl.seeds import seeded_globals, stream
from testbed.config import load_config
from testbed.setup import memory
from testbed.setup.task import load_task


def cnn(*middle):
    first = nn.Conv2d(1, 4, 3), nn.ReLU()
    return nn.Sequential(*first, *middle, nn.Flatten(), nn.Linear(64, 3))


class Calling(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, values):
        time.sleep(1e-4)  # so that the threads interleave
        return self.function(values)


class Counting(nn.Module):
    calls = 0

    def forward(self, values):
        self.calls += 1
        return values * (1 + 1 / self.calls)


def refers_to_itself():
    model = cnn(Calling(lambda values: values * model[0].bias[:, None, None]))
    return model


def hooked():
    model = cnn()
    model[0].weight.register_hook(lambda gradient: gradient + 0.01 * torch.randn_like(gradient))
    return model


def locked():
    model = cnn()
    model.lock = threading.Lock()
    return model


def attention():
    layer = nn.TransformerEncoderLayer(6, 2, 8, batch_first=True)
    return nn.Sequential(nn.Flatten(1, 2), layer, nn.Flatten(), nn.Linear(36, 3))


def noisy(noise):
    return lambda: cnn(Calling(lambda values: values + 0.1 * noise(values)))


SIDE_BY_SIDE = {
    "plain": cnn,
    "batch norm": lambda: cnn(nn.BatchNorm2d(4)),
    "dropout": lambda: cnn(Calling(nn.Dropout()), nn.Dropout2d(0.2)),
    "attention": attention,
    "view": lambda: cnn(Calling(lambda values: values.view(len(values), -1))),
    "sampling": noisy(torch.randn_like),
}
ALONE = {
    "NumPy": (noisy(lambda _: np.random.normal()), "draws from a global generator"),  # noqa: NPY002
    "Python": (noisy(lambda _: random.random()), "draws from a global generator"),
    "recomputed": (
        lambda: cnn(Calling(lambda x: checkpoint(nn.functional.dropout, x, use_reentrant=False))),
        "draws from a global generator",
    ),
    "a counter": (lambda: cnn(Counting()), "keeps state outside"),
    "a closure": (refers_to_itself, "still refers to the original"),
    "hooks": (hooked, "variables of its hooks"),
    "a lock": (locked, "cannot be copied"),
}


def on_threads(run, count, model, out=None, **learning):
    keys = {"model": model, "network": {"threads": count}, "scheme": "aircomp", "antennas": 1}
    with warnings.catch_warnings(action="ignore"):
        return run(out, keys, **{"algorithm": "fedavg", "local_epochs": 1} | learning)


@pytest.mark.parametrize(
    "name",
    [
        name if name in ("dropout", "NumPy") else pytest.param(name, marks=pytest.mark.medium)
        for name in (*SIDE_BY_SIDE, *ALONE)
    ],
)
def test_the_number_of_threads_changes_no_bit(run, lines, tmp_path, name):
    model, reason = ALONE.get(name, (SIDE_BY_SIDE.get(name), None))
    one, three = on_threads(run, 1, model), on_threads(run, 3, model, tmp_path)
    assert lines(one) == lines(three)
    log = (tmp_path / "log.txt").read_text()
    assert reason in log if reason else "one core" not in log


def test_a_test_loss_that_reads_the_model_sees_its_last_pass(job, run, lines):
    class Penalised(nn.Linear):
        def forward(self, inputs):
            time.sleep(1e-3 * (threading.current_thread() is threading.main_thread()))
            self.penalty = inputs.mean()
            return super().forward(inputs.flatten(1))

    def loss(outputs, targets, model):
        return cross_entropy(outputs, targets) + model.penalty

    test = np.random.default_rng(0).random((40_000, 1, 6, 6)), np.arange(40_000) % 3
    keys = {"model": Penalised(36, 3), "dataset": (job.train, test)}
    one, three = (run(None, keys | {"network": {"threads": n}}, loss=loss) for n in (1, 3))
    assert lines(one) == lines(three)


def test_nor_does_it_where_devices_share_a_pass(lines):
    keys = {"link": "model", "scheme": "error-free", "devices": 130, "batch": [1, 9], "rounds": 2}
    one, three = (airgrad.run(network={"threads": count}, **keys) for count in (1, 3))
    assert lines(one) == lines(three)


def test_devices_really_train_at_once_with_dropout(run):
    meeting = threading.Barrier(2, timeout=20)

    def together(model, batches, optimiser, backward, round):
        for inputs, targets in batches:
            backward(inputs, targets)
            optimiser.step()
        if round > 1:  # the run's first device trains alone
            meeting.wait()

    on_threads(run, 2, SIDE_BY_SIDE["dropout"], algorithm=together)
    assert not meeting.broken


@pytest.mark.parametrize("draw", [torch.rand, lambda _: random.random()])
def test_draws_that_begin_late_change_no_bit_either(run, lines, draw):
    def late(model, round, device):
        for _ in range(5):
            time.sleep(1e-3)
            next(model.parameters()).data += 0.01 * (draw(()) if round > 1 and device < 3 else 1)

    assert lines(on_threads(run, 1, cnn, algorithm=late)) == lines(
        on_threads(run, 3, cnn, algorithm=late)
    )


def test_an_algorithm_that_recomputes_its_dropout_gets_the_right_gradient(run, lines):
    def thrifty(model, batches, optimiser):
        for inputs, targets in batches:
            cross_entropy(checkpoint(model, inputs, use_reentrant=False), targets).backward()
            optimiser.step()

    one, three = (on_threads(run, n, SIDE_BY_SIDE["dropout"], algorithm=thrifty) for n in (1, 3))
    assert lines(one) == lines(three)


def test_what_an_algorithm_does_to_the_model_does_not_reach_the_next_device(run, weights):
    def tinkering(model, batches, optimiser, backward, device):
        if device == 3:  # the largest, and so the first to train
            model[2].p, model[1] = 0.9, nn.Tanh()
            model[0].bias.requires_grad_(False)
            model[0].weight.register_hook(torch.zeros_like)
            model.register_forward_hook(lambda *_: 1 / 0)
            return 1.0
        return fedavg(batches, optimiser, backward)

    def idle(batches, optimiser, backward, device):
        fedavg(batches if device < 3 else [], optimiser, backward)

    found, expected = (
        on_threads(run, 1, lambda: cnn(nn.Dropout()), algorithm=a) for a in (tinkering, idle)
    )
    np.testing.assert_array_equal(weights(found), weights(expected))


def test_gradients_of_single_samples_can_be_taken_by_vmap(run, weights, lines):
    def by_sample(model, batches, rate):
        def loss(weights, inputs, target):
            return cross_entropy(functional_call(model, weights, inputs[None]), target[None])

        own = {name: weight.detach() for name, weight in model.named_parameters()}
        for batch in batches:
            for name, each in vmap(grad(loss), (None, 0, 0), 0, "different")(own, *batch).items():
                own[name] -= rate * each.mean(0)

    found = on_threads(run, 2, SIDE_BY_SIDE["view"], algorithm=by_sample)
    np.testing.assert_allclose(weights(found), weights(on_threads(run, 2, cnn)), atol=1e-6)
    one, three = (on_threads(run, n, SIDE_BY_SIDE["dropout"], algorithm=by_sample) for n in (1, 3))
    assert lines(one) == lines(three)


def test_dropout_draws_as_a_plain_pass_under_the_devices_seed(job):
    """Which is what stored runs began with."""
    keys = {"dataset": (job.train, job.test), "devices": 4, "batch": 40, "network.threads": 2}
    task = load_task(load_config(None, keys | {"model": lambda: cnn(nn.Dropout())}))
    seen = {}
    assert task.workers.network.layout is ChannelsLast

    class Watching:
        upload_size, part = 0, task.config.part("learning.algorithm")

        def __call__(self, batches, device, backward, **_):
            (seen[device],) = batches
            backward(*seen[device])

    found = task.devices(Watching()).compute(2, range(4), task.network.initial).values
    model = task.network.model.train()
    for device, (inputs, targets) in seen.items():
        with seeded_globals(stream(0, "dropout", 2, device)):
            expected = torch.autograd.grad(
                cross_entropy(model(inputs), targets), model.parameters()
            )
        expected = torch.cat([each.flatten() for each in expected])
        np.testing.assert_allclose(found[device], expected, atol=1e-6)


def test_a_run_leaves_torch_and_the_generators_as_they_were(job):
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        states = torch.get_rng_state(), random.getstate()
        keys = {"dataset": (job.train, job.test), "devices": 4, "link": "model", "rounds": 2}
        _ = airgrad.run(model=SIDE_BY_SIDE["dropout"], **keys).model
        with pytest.raises(airgrad.AirgradError):
            airgrad.run(learning={"algorithm": lambda model: 1 / 0}, **keys)
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)
    assert torch.equal(torch.get_rng_state(), states[0])
    assert random.getstate() == states[1]


def test_an_interrupt_ends_the_other_threads_at_their_next_batch(run):
    steps = []

    def interrupted(model, batches, round):
        next(model.parameters()).data += 1e-3
        for _ in batches if round == 2 else ():
            steps.append(time.sleep(1e-3))
            if len(steps) > 5 and threading.current_thread() is threading.main_thread():
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        on_threads(run, 2, cnn, algorithm=interrupted, local_epochs=1000)
    assert len(steps) < 500
    assert not any(thread.name.startswith("worker") for thread in threading.enumerate())


PEAK = """
import json, resource, sys
import airgrad
from benchmarks.learning import LARGER
from testbed.config import load_config
from testbed.setup import memory, task
keys = {"link": "model", "dataset": LARGER.data, "model": LARGER.model, "devices": 20, "rounds": 2}
keys |= {"scheme": "aircomp", "antennas": 4, "learning.partition": "iid"} | json.loads(sys.argv[1])
airgrad.run(**keys)
peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(memory.check_task(task.load_task(load_config(None, keys))) / peak)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="ru_maxrss has other units elsewhere")
@pytest.mark.parametrize(
    "keys",
    [
        {"network.threads": 16, "batch": 200, "learning.algorithm": "fedavg"},
        {"network.threads": 2, "batch": 8, "learning.algorithm": "scaffold"},
        {"network.threads": 4, "batch": 16, "learning.algorithm": "fedprox", "devices": 4}
        | {"model": "resnet18", "learning.local_optimiser": "adam", "learning.test_samples": 300},
    ],
    ids=["many threads", "scaffold", "resnet"],
)
def test_the_memory_estimate_holds_with_the_workers(keys):
    command = [sys.executable, "-c", PEAK, json.dumps(keys)]
    assert 0.95 < float(subprocess.check_output(command, cwd=Path(__file__).parents[3])) < 1.6


def test_fewer_threads_are_used_where_all_would_not_fit(job, monkeypatch):
    def threads(free_bytes):
        monkeypatch.setattr(memory, "available_bytes", lambda: free_bytes)
        keys = {"dataset": (job.train, job.test), "devices": 4, "batch": 40, "link": "model"}
        keys |= {"network.threads": 4, "learning.test_samples": 2}
        wide = nn.Upsample(1000), nn.Tanh(), nn.AdaptiveAvgPool2d(4)
        task = load_task(load_config(None, keys | {"model": cnn(*wide)}))
        assert memory.check_task(task) <= free_bytes
        return task.passes.threads

    assert [threads(free) for free in (30e9, 10e9, 5e9)] == [4, 2, 1]


@pytest.mark.medium
def test_a_sweep_shares_the_cores_among_its_cells(monkeypatch, job):
    from testbed.study import local

    given, ask = [], local.Worker.ask

    def asking(worker, request):
        given.extend([request["cores"]] * (request["measure"] == "training"))
        return ask(worker, request)

    monkeypatch.setattr(local, "cores", lambda: 6)
    monkeypatch.setattr(local.Worker, "ask", asking)
    keys = {"link": "model", "scheme": "error-free", "rounds": 1, "devices": 2}
    airgrad.sweep(seeds=2, workers=2, **keys)
    airgrad.sweep(seeds=1, workers=2, **keys)
    assert given == [3, 3, 6]

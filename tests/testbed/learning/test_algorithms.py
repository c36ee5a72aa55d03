"""Each algorithm against a plain PyTorch implementation, and algorithms of the user's own."""

import copy
import math
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.optim import SGD, Adam, AdamW, lr_scheduler

import airgrad
from airgrad import InputError
from fl.algorithms import Scaffold
from testbed.config import load_config
from testbed.parts.kinds import SCHEMES
from testbed.setup.task import load_task

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROUNDS, RATE = 3, 0.05
ON_AIR = {"scheme": "aircomp", "antennas": 2, "channel": {"snr_db": 30}}


def batches_of(run, **learning):
    """(round, device) -> the batches that it trains on, which depend on no algorithm."""
    seen = {}

    def watch(model, batches, round, device):
        seen[round, device] = list(batches)
        next(model.parameters()).data += 1e-3

    run(algorithm=watch, **learning)
    return seen


def flat(model):
    return parameters_to_vector(model.parameters()).detach().clone()


def plain(job, batches, optimiser=SGD, rates=(RATE,) * ROUNDS, mu=0, scaffold=False, server=None):
    """FedAvg as the papers state it. FedProx adds its term to the loss; SCAFFOLD is option II."""
    model, sizes = job.model(), [len(labels) for _, labels in job.train]
    at_server = server and server(model.parameters())
    c, controls = 0, [0] * len(sizes)
    for round, rate in enumerate(rates, 1):
        start, total, c_change = flat(model), 0, 0
        chosen = [device for when, device in sorted(batches) if when == round]
        for device in chosen:
            local = copy.deepcopy(model)
            steps = optimiser(local.parameters(), lr=rate)
            for inputs, targets in batches[round, device]:
                now = parameters_to_vector(local.parameters())
                loss = cross_entropy(local(inputs), targets) + mu / 2 * (now - start).square().sum()
                steps.zero_grad()
                (loss + (now * (c - controls[device])).sum()).backward()
                steps.step()
            total += sizes[device] * flat(local)
            if scaffold:
                change = (start - flat(local)) / (len(batches[round, device]) * rate) - c
                controls[device] = controls[device] + change
                c_change += sizes[device] / sum(sizes) * change
        mean, c = total / sum(sizes[device] for device in chosen), c + c_change
        if at_server:
            at_server.zero_grad()
            (parameters_to_vector(model.parameters()) @ (start - mean)).backward()
            at_server.step()
        else:
            vector_to_parameters(mean, model.parameters())
    return flat(model).numpy()


def sgd(**settings):
    return lambda weights, lr: SGD(weights, lr, **settings)


COSINE = [RATE * (1 + math.cos(math.pi * t / ROUNDS)) / 2 for t in range(ROUNDS)]
EPOCHS, HALF = {"local_epochs": 2}, {"local_epochs": 2, "participation": 0.5}
CASES = {
    "fedavg, steps": ({"local_steps": 3}, {"algorithm": "fedavg"}, {}),
    "fedavg, half": (HALF, {"algorithm": "fedavg"}, {}),
    "momentum, decay, cosine": (
        EPOCHS,
        {"algorithm": "fedavg", "local_momentum": 0.9, "weight_decay": 0.1, "schedule": "cosine"},
        {"optimiser": sgd(momentum=0.9, weight_decay=0.1), "rates": COSINE},
    ),
    "micro-batches": (EPOCHS, {"algorithm": "fedavg", "micro_batch": 3}, {}),
    "adam": (
        EPOCHS,
        {"algorithm": "fedavg", "local_optimiser": "adam", "weight_decay": 0.1},
        {"optimiser": lambda weights, lr: Adam(weights, lr, weight_decay=0.1)},
    ),
    "adamw": (
        EPOCHS,
        {"algorithm": "fedavg", "local_optimiser": "adamw", "weight_decay": 0.1},
        {"optimiser": lambda weights, lr: AdamW(weights, lr, weight_decay=0.1)},
    ),
    "server momentum": (
        EPOCHS,
        {"algorithm": "fedavg", "momentum": 0.5, "rate": 0.7},
        {"server": lambda weights: SGD(weights, 0.7, 0.5)},
    ),
    "server adam": (
        EPOCHS,
        {"algorithm": "fedavg", "optimiser": "adam"},
        {"server": lambda weights: Adam(weights, 0.01)},
    ),
    "fedprox": (
        EPOCHS,
        {"algorithm": "fedprox", "algorithm_options": {"mu": 2}, "local_momentum": 0.5},
        {"mu": 2, "optimiser": sgd(momentum=0.5)},
    ),
    "scaffold": (EPOCHS, {"algorithm": "scaffold"}, {"scaffold": True}),
    "scaffold, half, decay, cosine": (
        HALF,
        {"algorithm": "scaffold", "weight_decay": 0.1, "schedule": "cosine"},
        {"scaffold": True, "optimiser": sgd(weight_decay=0.1), "rates": COSINE},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_it_ends_at_the_weights_of_a_plain_implementation(job, run, weights, name):
    drawing, ours, theirs = CASES[name]
    batches = batches_of(run, **drawing)
    expected = plain(job, batches, **theirs)
    np.testing.assert_allclose(weights(run(**drawing, **ours)), expected, atol=2e-5)
    if theirs:  # the case is no plain FedAvg in disguise
        assert np.abs(expected - plain(job, batches)).max() > 1e-2


def test_fedsgd_takes_its_decay_and_its_schedule_at_the_server(job, run, weights):
    model = job.model()
    optimiser = Adam(model.parameters(), 0.01, weight_decay=0.3)
    schedule = lr_scheduler.StepLR(optimiser, 1, 0.5)
    inputs, targets = (torch.tensor(np.concatenate(side)) for side in zip(*job.train, strict=True))
    for _ in range(ROUNDS):
        optimiser.zero_grad()
        cross_entropy(model(inputs), targets).backward()
        optimiser.step()
        schedule.step()
    options = {"every": 1, "factor": 0.5}
    found = run(keys={"batch": 40}, weight_decay=0.3, schedule="step", schedule_options=options)
    np.testing.assert_allclose(weights(found), weights(model), atol=1e-5)


def test_an_epoch_is_each_sample_once_in_a_new_order(job, run):
    seen = batches_of(run, local_epochs=2)
    assert [len(targets) for _, targets in seen[1, 2]] == [8, 8, 7] * 2
    epochs = [torch.cat([x for x, _ in seen[r, 2][at : at + 3]]) for r in (1, 2) for at in (0, 3)]
    firsts = [epoch[:, 0, 0, 0].tolist() for epoch in epochs]
    assert {tuple(sorted(own)) for own in firsts} == {tuple(sorted(job.train[2][0][:, 0, 0, 0]))}
    assert len(set(map(tuple, firsts))) == 4


@pytest.mark.parametrize("drawing", [{"local_epochs": 1}, {"local_steps": 2}])
def test_a_second_loop_over_the_batches_is_like_more_steps(run, lines, drawing):
    def twice(model, batches):
        optimiser = SGD(model.parameters(), RATE)
        for inputs, targets in [*batches, *batches]:
            optimiser.zero_grad()
            cross_entropy(model(inputs), targets).backward()
            optimiser.step()
        return model

    doubled = {key: 2 * count for key, count in drawing.items()}
    own, built_in = run(algorithm=twice, **drawing), run(algorithm="fedavg", **doubled)
    assert [line["loss"] for line in own.rounds] == [line["loss"] for line in built_in.rounds]
    assert 0 < own.rounds[-1]["train_loss"] < own.rounds[0]["train_loss"]


@pytest.mark.medium
@pytest.mark.parametrize(
    ("algorithm", "options", "drifts"),
    [("fedavg", {}, True), ("scaffold", {}, False), ("custom_parts:FedDyn", {"alpha": 1}, False)],
)
def test_drift_correction_reaches_the_least_squares_fit_of_all_devices(
    run, weights, monkeypatch, algorithm, options, drifts
):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "examples")
    rng = np.random.default_rng(0)
    inputs = [rng.normal(0, 1 + k / 3, (6 + 4 * k, 2)) for k in range(4)]
    parts = [(x, x @ rng.normal(size=2)) for x in inputs]
    fit = np.linalg.lstsq(*(np.concatenate(side) for side in zip(*parts, strict=True)))[0]
    keys = {"dataset": (parts, parts[0]), "model": torch.nn.Linear(2, 1, bias=False)}
    learning = {"algorithm": algorithm, "algorithm_options": options, "local_epochs": 10}
    found = run(None, keys | {"batch": 99, "rounds": 50}, loss="mse", local_rate=0.03, **learning)
    error = np.abs(weights(found) - fit).max()
    assert error > 0.03 if drifts else error < 1e-3


class Lookahead:
    """Keeps Adam's state and a count on each device, and a velocity on the server."""

    def __init__(self, beta: float = 0.5):
        self.beta, self.turns, self.adam, self.velocity = beta, torch.zeros(()), None, 0

    def __call__(self, model, batches, backward, rate):
        self.turns += 1
        optimiser = Adam(model.parameters(), rate / self.turns.item())
        if self.adam:
            optimiser.load_state_dict(optimiser.state_dict() | {"state": self.adam})
        for inputs, targets in batches:
            optimiser.zero_grad()
            backward(inputs, targets)
            optimiser.step()
        self.adam = optimiser.state_dict()["state"]
        return self.turns

    def server_step(self, update):
        self.velocity = self.beta * self.velocity + update
        return self.velocity


def test_each_device_keeps_its_own_state(run):
    turns = Counter()
    for line in run(keys={"rounds": 6}, algorithm=Lookahead, participation=0.25).rounds:
        turns.update(line["heard"])
        assert line["train_loss"] == turns[line["heard"][0]]
    assert len(set(turns.values())) > 1


def test_a_device_that_is_not_in_the_mean_forgets_its_round(run):
    class Silencing(airgrad.schemes.AirComp):
        def silent_devices(self, block, channel):
            return [3] * (block.round < 3)

    def only_the_last(norms, round):
        return [0, 3] if round < 4 else [2, 3]

    keys = ON_AIR | {"scheme": Silencing, "rounds": 4}
    found = run(keys=keys, algorithm=Lookahead, selection=only_the_last).rounds
    assert [line["heard"] for line in found] == [[0], [0], [0, 3], [2, 3]]
    # Device 2 has trained for every survey, and device 3 in every round.
    assert found[-1]["train_loss"] == pytest.approx((23 * 1 + 40 * 2) / 63)


@pytest.mark.parametrize("link", ["model", pytest.param("zmq", marks=pytest.mark.medium)])
@pytest.mark.parametrize("algorithm", [Lookahead, "scaffold"])
def test_state_survives_a_resume(run, lines, tmp_path, algorithm, link):
    learning = {"algorithm": algorithm, "local_steps": 2, "participation": 0.5, "test_every": 3}
    learning |= {"schedule": "cosine"}
    keys = ON_AIR | {"link": link, "rounds": 5, "resume": True}
    run(tmp_path / "cut", keys | {"on_round": lambda line: line["round"] == 2}, **learning)
    resumed, unbroken = (run(tmp_path / name, keys, **learning) for name in ("cut", "whole"))
    assert lines(resumed) == lines(unbroken)


def test_state_in_a_closure_gets_a_warning_on_resuming(run, tmp_path):
    calls = []

    def counting(model):
        calls.append(1)
        next(model.parameters()).data += 1e-3

    run(tmp_path, algorithm=counting)
    with pytest.warns(UserWarning, match="keeps calls from round to round"):
        run(tmp_path, {"rounds": 4, "resume": True}, algorithm=counting)


def test_control_variates_cross_the_air_and_are_charged(run, weights):
    def spent(algorithm, **keys):
        return run(keys=ON_AIR | keys, algorithm=algorithm, local_epochs=1, local_rate=1e-3)

    fedavg, scaffold = spent("fedavg", rounds=1), spent("scaffold", rounds=1)
    (alone,), (both,) = fedavg.rounds, scaffold.rounds
    data_s = [line["airtime_s"] * (1 - line["overhead_share"]) for line in (alone, both)]
    assert data_s[1] == pytest.approx(2 * data_s[0], rel=1e-3)
    assert both["energy"] > alone["energy"]
    # They are a thousand times the update, which does not suffer from that.
    np.testing.assert_allclose(weights(scaffold), weights(fedavg), atol=1e-7)


def test_the_uplinks_errors_do_not_add_up_in_the_servers_control_variate(run):
    errors = []

    class Watched(Scaffold):
        def __call__(self, model, batches, optimiser, backward, broadcast, round, device):
            if round > 1 and device == 0:
                errors.append((broadcast - self.control).norm() / self.control.norm())
            return super().__call__(model, batches, optimiser, backward, broadcast)

    keys = {"devices": 1, "rounds": 12, "scheme": "energy", "antennas": 16}
    run(keys=keys, algorithm=Watched, local_rate=1e-6)
    assert errors[0] > 0.1
    assert errors[-1] < 0.01 * errors[0]


@pytest.mark.medium
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "algorithm",
    ["scaffold", *(pytest.param(a, marks=pytest.mark.slow) for a in ("fedavg", "fedprox"))],
)
def test_it_learns_through_every_scheme(run, algorithm, scheme):
    keys = {"scheme": scheme, "antennas": 8, "channel": {"snr_db": 20}, "rounds": 12}
    assert run(keys=keys, algorithm=algorithm, local_epochs=2).rounds[-1]["accuracy"] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["impaired", "pluto-emulated"])
@pytest.mark.parametrize("algorithm", ["fedavg", "fedprox", "scaffold"])
def test_it_learns_on_free_running_radios(algorithm, preset):
    if preset.startswith("pluto"):
        pytest.importorskip("iio", exc_type=Exception)
    learning = {"algorithm": algorithm, "local_epochs": 1, "partition": "iid", "local_rate": 0.1}
    found = airgrad.run(preset, rounds=3, batch=16, learning=learning)
    assert found.rounds[-1]["accuracy"] > 0.7


def test_a_noisy_downlink_reaches_the_broadcast_too(run):
    got = {}

    class Listening:
        broadcast = torch.ones(4000)

        def __call__(self, model, broadcast, device):
            got[device] = (broadcast - 1).square().mean().item()

    with pytest.warns(UserWarning, match="changed no weight"):
        run(algorithm=Listening)
    assert set(got.values()) == {0}
    with pytest.warns(UserWarning, match="changed no weight"):
        run(keys={"downlink": {"snr_db": 20}}, algorithm=Listening)
    assert list(got.values()) == pytest.approx([0.01] * 4, rel=0.15)


@pytest.mark.parametrize(
    ("learning", "promised"),
    [
        ({"algorithm": "fedprox", "local_momentum": 0.9}, True),
        ({"weight_decay": 0.1}, True),
        ({"algorithm": "fedavg", "weight_decay": 0.1}, False),
        ({"algorithm": "fedavg", "local_optimiser": "adam"}, False),
        ({"algorithm": Lookahead}, False),
    ],
)
def test_an_update_is_promised_to_be_of_low_rank_only_if_it_is(job, learning, promised):
    keys = {"dataset": (job.train, job.test), "model": job.model, "devices": 4}
    task = load_task(load_config(None, keys | {"learning": learning}))
    assert (task.layers[-1].kind == "dense") == promised
    if promised:
        sent = task.devices().compute(1, [3], task.network.initial).values[0]
        assert np.linalg.matrix_rank(sent[30:174].reshape(3, 48), rtol=1e-3) == 1


def returns_a_copy(model):
    return copy.deepcopy(model).state_dict()


def replaces_a_layer(model):
    model[3] = torch.nn.Linear(48, 3)


class KeepsAModel:
    def __call__(self, model):
        self.previous = copy.deepcopy(model)


class UploadsTooLittle(Lookahead):
    def upload_size(self, weights):
        return 7


class UploadsToNobody:
    def upload_size(self, weights):
        return 1

    def __call__(self, model):
        return torch.ones(1)


class StepsWrongly(Lookahead):
    def server_step(self, update):
        return update[:5]


@pytest.mark.parametrize(
    ("learning", "message"),
    [
        ({"algorithm": returns_a_copy}, "returned a OrderedDict; it must train `model` in place"),
        ({"algorithm": replaces_a_layer}, "replaced some of the model's weights"),
        ({"algorithm": KeepsAModel}, r"Sequential in self.previous.*keep its state_dict\(\)"),
        ({"algorithm": UploadsTooLittle}, "return the 7 values of its upload_size"),
        ({"algorithm": UploadsToNobody}, "must have a method server_step"),
        ({"algorithm": StepsWrongly}, "flat tensor of the 177 values"),
        ({"algorithm": lambda model, loader: None}, r"callable as \S+\(model, batches, round"),
        ({"algorithm": lambda batches: None}, "train `model` in place"),
        ({"algorithm": "fedprox", "algorithm_options": {"mu": -1}}, "mu is -1"),
        ({"algorithm": "fedavg", "algorithm_options": {"mu": 1}}, "algorithm_options.mu is set"),
        ({"algorithm": "fedavrg"}, "did you mean fedavg"),
        ({"schedule": lambda round: -round}, "returned -1 in round 1"),
    ],
)
def test_a_mistake_gets_its_cause(run, learning, message):
    with pytest.raises(InputError, match=message):
        run(**learning)


def test_an_error_in_the_algorithm_names_its_line(run):
    with pytest.raises(airgrad.RunError, match=r"ZeroDivisionError.*test_algorithms.py, line"):
        run(algorithm=lambda model, device: 1 / (3 - device))


def test_the_servers_defaults_follow_the_algorithm_and_are_stored(run, tmp_path):
    def server(**learning):
        found = load_config(None, {"learning": learning}).learning
        return found.optimiser, found.rate

    assert server() == ("adam", 0.01) == server(algorithm="FedAvg", optimiser="adam")
    assert server(optimiser="sgd") == ("sgd", 0.01)
    assert server(algorithm="FedAvg") == ("sgd", 1)
    stored = run(tmp_path, algorithm="fedavg").config["learning"]
    assert (stored["optimiser"], stored["rate"]) == ("sgd", 1)


@pytest.mark.medium
@pytest.mark.parametrize("algorithm", ["fedavg", "fedprox", "scaffold", Lookahead])
def test_the_check_for_users_passes(algorithm):
    airgrad.testing.check_algorithm(algorithm)

"""Nodes that restart, go offline or send NaN, on a mock of Flower's `Grid`."""

# ruff: noqa: E402
import os
import random

import numpy as np
import pytest

os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
TaskIdentity = pytest.importorskip("flwr.supercore.task_identity").TaskIdentity

from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, MetricRecord, RecordDict

from airgrad import InputError, Uplink
from airgrad.flower import OverTheAir


class Grid:
    """Client k adds k + 1 to the model and has k + 1 samples.

    rounds: for each, the client of every listed node by the node's id. None is a node that is dead.
    spoilt: by (round, client), what it sends in place of its step and its count.
    """

    def __init__(self, rounds, named, spoilt):
        self.rounds, self.named, self.spoilt = rounds, named, spoilt
        self.listed, self.trained = rounds[0], []

    def get_node_ids(self):
        return list(self.listed)

    def send_and_receive(self, messages, timeout):
        assert timeout == 7
        replies = [self.reply(message) for message in messages]
        return random.sample(replies, len(replies))

    def reply(self, message):
        client = self.listed[message.metadata.dst_node_id]
        if client is None:
            return Message(Error(0, "the node is unavailable"), reply_to=message)
        number = message.content["config"]["server-round"]
        step, count = self.spoilt.get((number, client), (client + 1, client + 1))
        records = {"metrics": MetricRecord({"num-examples": count, "loss": 1 / (client + 3)})}
        if message.metadata.message_type == "train":
            self.trained.append(number)
            records["arrays"] = ArrayRecord([message.content["arrays"]["0"].numpy() + step])
            if self.named:
                records["device"] = ConfigRecord({"airgrad-device": client})
        return Message(RecordDict(records), reply_to=message)


@pytest.fixture
def federate(monkeypatch):
    """Gives the result, the grid and, for each use of the uplink, the client on each device."""
    for name in ("_run_id", "_node_id", "_task_id"):  # as Flower's runtime sets them
        monkeypatch.setattr(TaskIdentity, name, 1)

    def run(rounds, devices=3, named=False, spoilt=None, seed=0, start=0.0, **options):
        grid, seats = Grid(rounds, named, spoilt or {}), []

        def next_round(done, _):
            grid.listed = rounds[min(done, len(rounds) - 1)]

        with Uplink(link="model", devices=devices, receiver="perfect", seed=seed) as uplink:
            mean = uplink.mean

            def watched(changes, weights):
                seats.append([weight - 1 if weight else None for weight in weights])
                return mean(changes, weights)

            uplink.mean = watched
            initial = ArrayRecord({"0": Array(np.full(4, start))})
            strategy = OverTheAir(uplink, **options)
            result = strategy.start(grid, initial, len(rounds), 7, evaluate_fn=next_round)
        return result, grid, seats

    return run


ALL = {10: 0, 20: 1, 30: 2}
RESTART = [ALL, {10: 0, 20: None, 30: 2, 5: 1}, {10: 0, 30: 2, 5: 1}]


def test_a_restarted_node_that_names_its_device_has_it_at_once(federate, caplog):
    assert federate(RESTART, named=True)[2] == [[0, 1, 2]] * 3
    assert "airgrad:" not in caplog.text


def test_one_that_does_not_takes_it_over_when_the_old_id_is_dropped(federate, caplog):
    assert federate(RESTART)[2] == [[0, 1, 2], [0, None, 2], [0, 1, 2]]
    assert "node 5 is left out: all 3 devices" in caplog.text
    assert "node 5 takes over device 1" in caplog.text


def test_a_restart_does_not_take_the_device_of_a_node_that_was_offline_before(federate):
    rounds = [ALL, {20: 1, 30: 2}, {5: 1, 30: 2}, {10: 0, 5: 1, 30: 2}]
    assert federate(rounds)[2][2:] == [[None, 1, 2], [0, 1, 2]]


@pytest.mark.parametrize(
    ("between", "last"),
    [
        ([{20: 1, 40: 3}, {20: 1, 30: 2, 40: 3}], {}),  # two return, in the other order
        ([{20: 1, 30: 2, 40: 3, 5: 4}], {5: 4}),  # a newcomer meanwhile
    ],
)
def test_a_node_keeps_its_device_while_it_is_offline(federate, between, last):
    four = ALL | {40: 3}
    seats = federate([four, *between, four | last], devices=5)[2]
    assert all(client in (device, None) for row in seats for device, client in enumerate(row))
    assert seats[-1][:4] == [0, 1, 2, 3]


def test_a_second_live_node_on_a_device_is_refused_in_a_later_round_too(federate):
    with pytest.raises(InputError, match="two nodes have the same airgrad-device"):
        federate([ALL, *[ALL | {5: 1}] * 9], named=True, fraction_train=0.1, min_train_nodes=1)


@pytest.mark.parametrize("sent", [(np.nan, 3), (-np.inf, 3), (1e39, 3), (3, np.nan), (3, -3)])
def test_a_client_that_sends_no_finite_number_is_left_out_of_that_round(federate, caplog, sent):
    result, _, seats = federate([ALL] * 2, spoilt={(1, 2): sent}, fraction_evaluate=0)
    assert seats == [[0, 1, None], [0, 1, 2]]
    np.testing.assert_allclose(result.arrays["0"].numpy(), 5 / 3 + 14 / 6, rtol=1e-6)
    assert result.train_metrics_clientapp[1]["loss"] == pytest.approx((1 / 3 + 2 / 4) / 3)
    assert "node 30 (device 2) is left out" in caplog.text


@pytest.mark.parametrize("sent", [(np.nan, 1), (1, 0)])
def test_a_round_without_a_usable_update_leaves_the_model_as_it_is(federate, sent):
    spoilt = {(1, client): sent for client in range(3)}
    result, _, _ = federate([ALL] * 2, spoilt=spoilt, fraction_evaluate=0)
    assert result.train_metrics_clientapp[1]["heard"] == 0
    np.testing.assert_allclose(result.arrays["0"].numpy(), 14 / 6, rtol=1e-6)


def test_a_model_that_is_not_finite_itself_is_refused(federate):
    with pytest.raises(InputError, match="the server's model has NaN or infinite values in '0'"):
        federate([ALL], start=-np.inf)


def test_with_named_devices_the_seed_decides_who_trains_and_who_evaluates(federate):
    def outcome(seed):
        nodes = dict(zip(random.sample(range(2, 10**9), 8), range(8), strict=True))
        fractions = {"fraction_train": 0.5, "fraction_evaluate": 0.5}
        result, grid, seats = federate([nodes] * 4, 8, named=True, seed=seed, **fractions)
        assert [row.count(None) for row in seats] == [4] * 4
        assert len(set(map(tuple, seats))) > 1
        assert [grid.trained.count(number) for number in (1, 2, 3, 4)] == [8, 4, 4, 4]
        losses = [metrics["loss"] for metrics in result.evaluate_metrics_clientapp.values()]
        return seats, result.arrays["0"].numpy().tolist(), losses

    assert outcome(0) == outcome(0) != outcome(1)


def test_without_named_devices_only_flowers_sample_trains(federate):
    _, grid, _ = federate([{10 + k: k for k in range(8)}] * 2, 8, fraction_train=0.5)
    assert grid.trained == [1] * 4 + [2] * 4

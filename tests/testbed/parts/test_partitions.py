"""`learning.partition`: devices train on the samples that the user's function gave them."""

import numpy as np
import pytest
import torch

import airgrad
from testbed.config import load_config
from testbed.setup.task import load_task


def held(small, **learning):
    return load_task(load_config(None, small | {"learning": learning})).held


@pytest.mark.parametrize("link", ["model", pytest.param("zmq", marks=pytest.mark.medium)])
def test_each_device_trains_on_its_own_samples(examples, small, rounds, link):
    keys = {"partition": "custom_parts:unequal_sizes"}
    own = held(small, **keys)
    assert [len(rows) for rows in own] == pytest.approx(400 / 36 * np.arange(1, 9), abs=1)
    assert sorted(np.concatenate(own)) == list(range(400))

    def zeroed():
        model = torch.nn.Linear(24, 4)
        torch.nn.init.zeros_(model.weight), torch.nn.init.zeros_(model.bias)
        return model

    def mean_of_the_labels(outputs, targets):
        return targets.float().mean() + 0 * outputs.sum()

    keys |= {"loss": mean_of_the_labels, "selection": lambda round: round}
    lines = rounds(link=link, batch=400, model=zeroed, learning=keys)
    labels = small["dataset"][0][1]
    expected = [labels[rows].mean() for rows in own[1:4]]
    assert [line["train_loss"] for line in lines] == pytest.approx(expected)


@pytest.mark.parametrize(
    "partition",
    [
        lambda devices: {k: {k, k + 8} for k in reversed(range(devices))},
        lambda devices: (np.array([k, k + 8.0]) for k in range(devices)),
        lambda devices: torch.arange(16).view(2, devices).T,
        list(np.arange(16).reshape(2, 8).T),
    ],
)
def test_the_usual_forms_are_understood(small, partition):
    assert [rows.tolist() for rows in held(small, partition=partition)] == [
        [k, k + 8] for k in range(8)
    ]


def test_a_key_never_replaces_a_default_of_the_users(small):
    def own_default(devices, samples=7):
        return [np.arange(samples)] * devices

    def asking(devices, samples):
        return [np.arange(samples)] * devices

    assert len(held(small, partition=own_default, samples=9)[0]) == 7
    assert len(held(small, partition=asking, samples=9)[0]) == 9
    for partition, warned in ((own_default, 1), (asking, 0)):
        config = load_config({"learning": {"partition": partition, "samples": 9}})
        assert len(config.warnings()) == warned


def test_shards_take_their_option(small):
    labels = small["dataset"][0][1]
    for options, classes in (({}, 2), ({"classes": 3}, 3)):
        own = held(small, partition="shards", partition_options=options)
        assert {len(set(labels[rows])) for rows in own} == {classes}


def test_data_that_is_already_split_warns_that_the_partition_is_unused(small, rounds):
    train, test = small["dataset"]
    with pytest.warns(UserWarning, match="learning.partition is set, but changes nothing"):
        rounds(dataset=([train] * 8, test), learning={"partition": "shards"})


@pytest.mark.parametrize(
    ("learning", "message"),
    [
        ({"partition": lambda: [[0]] * 7}, "7 arrays.*each of the 8 devices"),
        ({"partition": lambda: [[0]] * 7 + [[]]}, "gave device 7"),
        ({"partition": lambda: [[400]] * 8}, "from 0 to 399"),
        ({"partition": lambda labels: [labels == 1] * 8}, "whole numbers"),
        ({"partition": lambda: None}, "a NoneType"),
        ({"partition": "shards", "partition_options": {"classes": 5}}, "from 1 to 4"),
        ({"partition": "shards", "partition_options": {"classes": "a"}}, "valid integer"),
        ({"partition": "iid", "partition_options": {"classes": 2}}, "the partition iid takes"),
    ],
)
def test_a_mistake_gets_its_cause(small, learning, message):
    with pytest.raises(airgrad.InputError, match=message):
        held(small, **learning)

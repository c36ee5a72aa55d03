"""What the fuzzers found, and a short seeded run of their checks that needs no atheris."""

import json
import random
import runpy
from pathlib import Path

import pytest

from testbed.config import load_config
from testbed.errors import InputError
from testbed.net import messages, wire


def decode(kind, fields, *frames):
    header = {"version": wire.VERSION, "kind": kind, "fields": fields}
    return messages.decode([json.dumps(header).encode(), *frames])


def array(*shape):
    return {"$frame": 1, "dtype": "|u1", "shape": shape}


def test_an_empty_array_may_not_claim_a_huge_shape():
    assert decode("State", {"arrays": {"a": array(4096, 0)}}, b"").arrays["a"].shape == (4096, 0)
    with pytest.raises(wire.BadMessage):
        decode("State", {"arrays": {"a": array(2**31 - 1, 0)}}, b"")


def test_an_array_is_not_unpacked_into_a_list():
    assert decode("Sent", {"devices": [0, 1]}).devices == [0, 1]
    with pytest.raises(wire.BadMessage):
        decode("Sent", {"devices": array(2)}, b"\0\1")


def test_an_integer_has_at_most_64_bits():
    assert decode("Hello", {"role": "node", "settings": {"seed": 2**63 - 1}}).settings
    with pytest.raises(wire.BadMessage):
        decode("Hello", {"role": "node", "settings": {"seed": 10**400}})


@pytest.mark.parametrize(
    ("override", "rule"),
    [("data=caf\udce9", "not valid Unicode"), ("model=" + "x" * 5000, "at most 4,096 characters")],
    ids=["latin-1", "long"],
)
def test_an_override_that_config_yaml_could_not_hold_is_refused(override, rule):
    with pytest.raises(InputError, match=rule):
        load_config(None, [override])


@pytest.mark.parametrize(
    ("name", "mutation", "count"), [("messages", "swap_values", 3000), ("config", "set_a_key", 300)]
)
def test_mutated_input_is_refused_or_understood(name, mutation, count):
    harness = runpy.run_path(str(Path(__file__).with_name(f"fuzz_{name}.py")))
    rng, seeds = random.Random(0), harness["seeds"]()
    for _ in range(count):
        harness["check"](harness[mutation](rng.choice(seeds), rng))

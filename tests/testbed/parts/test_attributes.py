import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from testbed.net.messages import State, decode
from testbed.net.wire import encode
from testbed.parts.attributes import pack_attributes, unpack_attributes


def test_attributes_come_back_from_a_message_as_they_were():
    rng = np.random.default_rng(5)
    plain = {"best": math.inf, "name": "é", "none": None, "z": 1j, "on": True, "big": 2**80}
    plain |= {"nested": {(1, "a"): [0.1, (2,), {3}], 4: {}}, "tag": ["array", 1]}
    arrays = {"mask": np.eye(3, dtype=bool)[::2].T, "one": np.float16(3), "empty": np.zeros((0, 2))}
    tensors = {
        "turned": torch.rand(2, 3).T,
        "half": torch.tensor(math.nan, dtype=torch.bfloat16),
        "strided": torch.arange(6)[::2],
        "expanded": torch.ones(1).expand(1),
        "nothing": torch.zeros(0, 3),
        "weight": torch.nn.Parameter(torch.rand(2)),
    }
    own = SimpleNamespace(**plain, loader=[torch.ones(9), print], **arrays, **tensors, rng=rng)
    packed, others = pack_attributes(own)
    found = unpack_attributes(decode(encode(State(arrays=packed))).arrays)
    assert others == ["loader"]
    assert {name: found[name] for name in plain} == plain
    for name, array in arrays.items():
        np.testing.assert_array_equal(found[name], array, strict=True)
        assert type(found[name]) is type(array)
    for name, tensor in tensors.items():
        torch.testing.assert_close(found[name], tensor, rtol=0, atol=0, equal_nan=True)
    assert found["rng"].random() == rng.random()


@pytest.mark.parametrize(
    "layout",
    ['{"a": ["array", "|O", [1], 8, false]}', '{"a": ["tensor", "load", [1], 4]}', "[", "[]"],
)
def test_a_damaged_layout_is_a_value_error(layout):
    arrays = {"layout": np.frombuffer(layout.encode(), np.uint8), "values": np.zeros(8, np.uint8)}
    with pytest.raises(ValueError, match=r"damaged|Expecting"):
        unpack_attributes(arrays)

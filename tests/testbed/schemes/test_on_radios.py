"""What the schemes learn on free-running radios, simulated and emulated."""

from ctypes.util import find_library

import pytest

import airgrad

pytestmark = pytest.mark.slow
EMULATED = pytest.param(
    "pluto-emulated", marks=pytest.mark.skipif(not find_library("iio"), reason="needs libiio")
)
KEYS = {"batch": 32, "learning": {"partition": "iid"}}


@pytest.mark.parametrize("preset", ["impaired", EMULATED])
@pytest.mark.parametrize(
    "keys",
    [
        {"scheme": "vote"},
        {"scheme": "energy"},
        {"scheme": "aircomp", "radio": {"shared_clock": True}},
    ],
    ids=lambda keys: keys["scheme"],
)
def test_it_learns(preset, keys):
    assert airgrad.run(preset, **KEYS | keys).rounds[-1]["accuracy"] >= 0.8

import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from dsp.sync import Correction
from testbed.net import wire
from testbed.net.messages import Burst, Iq, Manifest, Ready, State, decode


def frames_of(message):
    return [bytes(frame) for frame in wire.encode(message)]


def iq():
    return Iq(ticket=3, devices=[1, 4], samples=np.ones((2, 5), np.complex64))


def edited(change):
    header, *rest = frames_of(iq())
    header = json.loads(header)
    change(header)
    return [json.dumps(header).encode(), *rest]


def reason_for(frames, **limits):
    with pytest.raises(wire.BadMessage) as caught:
        decode(frames, **limits)
    return caught.value.reason


@given(
    arrays(
        st.sampled_from([np.float32, np.float64, np.complex64, np.int64, np.uint8]),
        array_shapes(min_dims=0, min_side=0),
        elements={"allow_nan": False, "allow_infinity": False},
    )
)
def test_arrays_come_back_bit_for_bit(array):
    back = decode(frames_of(State(arrays={"a": array, "turned": array.T}))).arrays
    assert (back["a"].dtype, back["a"].shape) == (array.dtype, array.shape)
    assert back["a"].tobytes() == array.tobytes()
    assert np.array_equal(back["turned"], array.T)


def test_corrections_keep_every_bit():
    correction = Correction(2**40 + 1 / 3, -24.123456789012345, 1e-17, -12.0)
    burst = Burst(
        manifest=Manifest(round=1, devices=[7]),
        devices=[7],
        kind="sounding",
        corrections={7: correction},
    )
    assert decode(frames_of(burst)) == burst


@pytest.mark.parametrize(
    "frames",
    [
        [],
        [b""],
        [b"[" * 100_000],
        [pickle.dumps(iq())],
        frames_of(iq())[:1],
        [*frames_of(iq()), b"extra"],
        [frames_of(iq())[0], b"short"],
        edited(lambda header: header.update(kind="Record")),
        edited(lambda header: header["fields"].update(surprise=1)),
        edited(lambda header: header["fields"].update(devices=[1, 1])),
        edited(lambda header: header["fields"].update(devices=[1])),
        edited(lambda header: header["fields"].update(ticket=-1)),
        edited(lambda header: header["fields"]["samples"].update(dtype="|O")),
        edited(lambda header: header["fields"]["samples"].update(dtype="<f8")),
        edited(lambda header: header["fields"]["samples"].update(shape=[2, -1])),
    ],
)
def test_malformed(frames):
    assert reason_for(frames) == "malformed"


@pytest.mark.parametrize("value", [np.nan, np.inf, complex(0, -np.inf)])
def test_non_finite_samples(value):
    message = iq()
    message.samples[1, 3] = value
    assert reason_for(frames_of(message)) == "non-finite"


@pytest.mark.parametrize("text", ["NaN", "-Infinity", "1e999"])
def test_non_finite_numbers(text):
    one = np.ones((1, 1))
    ready = Ready(
        devices=[0], announced=one, batch_sizes=[1], losses=[0.125], buffers=np.float32(one)
    )
    header, *rest = frames_of(ready)
    assert reason_for([header.replace(b"0.125", text.encode()), *rest]) == "non-finite"


def test_another_version_is_named():
    assert reason_for(edited(lambda header: header.update(version=1))) == "other-version"


def test_oversized():
    size = sum(map(len, frames_of(iq())))
    assert decode(frames_of(iq()), max_bytes=size).devices == [1, 4]
    assert reason_for(frames_of(iq()), max_bytes=size - 1) == "oversized"

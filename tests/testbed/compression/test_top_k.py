import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from testbed.config import load_config
from testbed.links.sender import Sender
from testbed.net.messages import Compute

FRAME = {"fft_size": 32, "prefix": 16, "max_symbols": 1}


def sender(size, share, subcarriers=2, **learning):
    keys = {"devices": 2, "frame": FRAME | {"subcarriers": list(range(1, subcarriers + 1))}}
    keys["frame"]["pilot_window"] = 1
    found = Sender(load_config(keys, {"learning": {"top_k": share} | learning}), [0, 1], None)
    found.attach(size, [])
    return found


def sent_by(host, device, *gradients):
    sent = []
    for number, gradient in enumerate(np.float32(gradients), 1):
        host.compute(Compute(round=number, devices=[device], gradients=gradient[None]))
        sent.append(host.truth(0, len(gradient), [device])[0].tolist())
    return sent


@given(
    st.lists(st.integers(-4, 4), min_size=1, max_size=60), st.integers(1, 100), st.integers(2, 15)
)
def test_each_frame_keeps_what_a_stable_sort_would(values, percent, block):
    expected = []
    for start in range(0, len(values), block):
        piece = values[start : start + block]
        count = -(-percent * len(piece) // 100)
        kept = sorted(range(len(piece)), key=lambda i: abs(piece[i]))[-count:]
        expected += [value * (i in kept) for i, value in enumerate(piece)]
    assert sent_by(sender(len(values), percent / 100, block), 0, values) == [expected]


def test_feedback_sends_a_small_entry_once_it_has_added_up():
    host = sender(2, 0.5)
    sent_by(host, 1, [100, 50])  # another device's residual must not leak
    assert sent_by(host, 0, [5, 2], [5, 2], [5, 2], [5, 2]) == [[5, 0], [5, 0], [0, 6], [10, 0]]


def test_without_feedback_a_small_entry_is_never_sent():
    assert sent_by(sender(2, 0.5, error_feedback=False), 0, *[[5, 2]] * 4) == [[5, 0]] * 4


def test_a_nan_gradient_does_not_spoil_later_rounds():
    sent = sent_by(sender(2, 0.5), 0, [5, 2], [1, np.nan], [1, 2])
    assert np.isnan(sent[1][1])
    assert sent[2] == [0, 4]

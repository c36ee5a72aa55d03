import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fl.sparsify import TopK, keep_largest


@given(
    st.lists(st.integers(-4, 4), min_size=1, max_size=60), st.integers(1, 100), st.integers(1, 30)
)
def test_each_block_keeps_what_a_stable_sort_would(values, percent, block):
    expected = []
    for start in range(0, len(values), block):
        piece = values[start : start + block]
        count = -(-percent * len(piece) // 100)
        kept = sorted(range(len(piece)), key=lambda i: abs(piece[i]))[-count:]
        expected += [value * (i in kept) for i, value in enumerate(piece)]
    gradient = np.array(values, np.float32)
    keep_largest(gradient, percent / 100, block)
    assert gradient.tolist() == expected


def sent_by(top_k, device, *gradients):
    sent = np.array(gradients, np.float32)
    for gradient in sent:
        top_k.apply(device, gradient)
    return sent.tolist()


def test_feedback_sends_a_small_entry_once_it_has_added_up():
    top_k = TopK(0.5, 2, feedback=True)
    sent_by(top_k, 1, [100, 50])  # another device's residual must not leak
    assert sent_by(top_k, 0, [5, 2], [5, 2], [5, 2], [5, 2]) == [[5, 0], [5, 0], [0, 6], [10, 0]]


def test_without_feedback_a_small_entry_is_never_sent():
    assert sent_by(TopK(0.5, 2, feedback=False), 0, *[[5, 2]] * 4) == [[5, 0]] * 4


def test_a_nan_gradient_does_not_spoil_later_rounds():
    sent = sent_by(TopK(0.5, 2, feedback=True), 0, [5, 2], [1, np.nan], [1, 2])
    assert np.isnan(sent[1][1])
    assert sent[2] == [0, 4]

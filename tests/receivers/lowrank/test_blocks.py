import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dsp.payload import Scrambling
from receivers import Layer, SideInfo
from receivers.lowrank.blocks import cut

LAYERS = (
    Layer("conv", "conv", (2, 1, 2, 2), 0, 8),
    Layer("norm", "other", (2,), 10),
    Layer("fc", "dense", (3, 4), 12, 24),
)


def _side(start, entries, batch_sizes=(1,)):
    scrambling = Scrambling.draw(0, range(len(batch_sizes)), entries, permute=False, flip=False)
    return SideInfo(scrambling, np.ones(len(batch_sizes)), np.array(batch_sizes), LAYERS, start)


@given(st.integers(0, 30), st.integers(1, 30))
def test_every_entry_of_any_frame_is_in_one_block(start, entries):
    found = np.concatenate([block.entries.ravel() for block in cut(_side(start, entries))])
    assert sorted(found) == list(range(entries))


def test_the_bias_is_the_last_column_of_the_rows_that_are_whole():
    rows, rest = cut(_side(14, 13))
    assert (rows.entries + 14).tolist() == [[16, 17, 18, 19, 25], [20, 21, 22, 23, 26]]
    assert (rest.entries + 14).tolist() == [[14, 15, 24]]


def test_rank_one_is_assumed_of_dense_layers_and_of_devices_with_single_samples_only():
    convolution, dense, rest = cut(_side(0, 27, (1, 2, 0, 1)))
    assert dense.general.tolist() == [1, 2]
    assert convolution.general.tolist() == rest.general.tolist() == [0, 1, 2, 3]

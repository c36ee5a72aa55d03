import numpy as np
import pytest

from receivers import complexity
from receivers.reference import plain_cs


def test_the_counts_for_three_devices_two_antennas_and_five_steps():
    assert complexity.cs_multiplications(3, 2, 5) == 62.5 + 5 * 93.5 + 105
    assert complexity.lmmse_multiplications(3, 2) == 96 - 16 + 36 + 4
    assert complexity.mrc_multiplications(3, 2) == 27


def test_mean_steps_is_what_the_printed_algorithm_keeps(sparse_frame):
    _, y, h = sparse_frame(40, 16)
    kept = np.count_nonzero(plain_cs(y, h, 1)) / (16 * 6)
    assert complexity.mean_steps(y, h, 1) == pytest.approx(kept, abs=0.05)

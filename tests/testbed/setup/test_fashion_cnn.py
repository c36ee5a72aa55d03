from pathlib import Path

import numpy as np
import pytest

from testbed.config import load_config
from testbed.training import run

FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")


@pytest.mark.slow
@pytest.mark.skipif(not FASHION_MNIST.is_dir(), reason="needs Debian's dataset-fashion-mnist")
def test_the_cnn_over_zmq_ends_within_two_points_of_error_free_gradients():
    keys = {"model": "cnn", "dataset": "fashion_mnist", "data": FASHION_MNIST, "link": "zmq"}
    keys |= {"devices": 20, "antennas": 16, "batch": 16, "rounds": 50}
    over_the_air, perfect = (
        np.mean([line["accuracy"] for line in run(load_config(keys | change), None)[-5:]])
        for change in ({"receiver": "cs"}, {"receiver": "perfect"})
    )
    assert perfect > 0.8
    assert over_the_air > perfect - 0.02

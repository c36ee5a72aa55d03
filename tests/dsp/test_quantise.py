import numpy as np
import pytest

from dsp.quantise import largest_quantised


@pytest.mark.parametrize("kept", [0, 1, 17, 80, 100, 200])
def test_the_largest_are_those_of_a_stable_sort(kept):
    values = np.random.default_rng(0).integers(-3, 4, 100).astype("f4")
    expected = np.sort(np.argsort(-np.abs(values), kind="stable")[:kept])
    places, found = largest_quantised(values, kept, 16)
    assert places.tolist() == expected[values[expected] != 0].tolist()
    np.testing.assert_allclose(found, values[places], atol=1e-3)

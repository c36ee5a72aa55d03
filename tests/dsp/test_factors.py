import numpy as np
import pytest

from dsp.factors import Tensors, compress, expand

# A convolution, its bias, a dense layer, and a single row, which factors would only lengthen.
TENSORS = Tensors.of(1000, [(0, (8, 3, 3, 3)), (224, (20, 30)), (900, (1, 100))])


def round_trip(gradient, length, steps=1):
    directions, out = [None, None], np.empty_like(gradient)
    for step in range(steps):
        message, directions = compress(
            gradient, TENSORS, length, directions, np.random.default_rng(step)
        )
    expand(message, TENSORS, out)
    return message, out


def of_ranks(conv, dense):
    rng = np.random.default_rng(1)
    gradient = rng.standard_normal(1000).astype("f4")
    gradient[:216] = (rng.standard_normal((8, conv)) @ rng.standard_normal((conv, 27))).ravel()
    gradient[224:824] = (
        rng.standard_normal((20, dense)) @ rng.standard_normal((dense, 30))
    ).ravel()
    return gradient


def test_the_tensors_cover_the_gradient():
    assert TENSORS.matrices == ((0, 8, 27), (224, 20, 30))
    assert TENSORS.vectors == ((216, 224), (824, 900), (900, 1000))
    assert TENSORS.values(2) == 2 * (35 + 50) + 184


@pytest.mark.parametrize(("conv", "dense"), [(1, 5), (4, 1)])
def test_each_matrix_gets_the_rank_that_it_has(conv, dense):
    gradient = of_ranks(conv, dense)
    message, out = round_trip(gradient, 184 + 35 * conv + 50 * dense, steps=3)
    assert message.ranks.tolist() == [conv, dense]
    assert np.mean(message.values**2) == pytest.approx(1, rel=1e-5)
    np.testing.assert_allclose(out, gradient, atol=1e-4)


def test_repeated_steps_reach_the_truncated_svd():
    gradient = of_ranks(8, 20)
    _, out = round_trip(gradient, TENSORS.values(1), steps=60)
    u, sigma, v = np.linalg.svd(gradient[224:824].reshape(20, 30))
    np.testing.assert_allclose(out[224:824], sigma[0] * np.outer(u[:, 0], v[0]).ravel(), atol=1e-3)

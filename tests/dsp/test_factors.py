import numpy as np
import pytest

from dsp.factors import Tensors, compress, emphasis, expand, line_powers

# A convolution, its bias, a dense layer, and a single row, which factors would only lengthen.
TENSORS = Tensors.of(1000, [(0, (8, 3, 3, 3)), (224, (20, 30)), (900, (1, 100))])


FLAT = np.zeros(TENSORS.lines, np.int8)


def round_trip(gradient, length, steps=1, raised=FLAT):
    directions, out = [None, None], np.empty_like(gradient)
    for step in range(steps):
        message, directions = compress(
            gradient, TENSORS, raised, length, directions, np.random.default_rng(step)
        )
    expand(message, TENSORS, raised, out)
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


def test_emphasis_is_undone_and_keeps_the_noise_off_quiet_columns():
    gradient = of_ranks(2, 2)
    gradient[224:824].reshape(20, 30)[:, :15] *= 0.01
    errors = []
    for raised in (FLAT, emphasis(line_powers(gradient, TENSORS))):
        message, out = round_trip(gradient, TENSORS.values(2), steps=3, raised=raised)
        np.testing.assert_allclose(out, gradient, atol=1e-4)
        message.values[:] += 0.1 * np.random.default_rng(2).standard_normal(len(message.values))
        expand(message, TENSORS, raised, out)
        errors.append(np.mean((out - gradient)[224:824].reshape(20, 30)[:, :15] ** 2))
    assert errors[1] < errors[0] / 10

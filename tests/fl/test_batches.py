from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

from fl.batches import Batches


def test_every_subset_of_a_shard_is_equally_likely():
    ids = np.arange(3000)
    batches = Batches([np.arange(10, 16)] * len(ids), (3, 3), seed=0)
    drawn = Counter(map(frozenset, batches.draw(1, 0, ids, batches.sizes(1, ids)).tolist()))
    assert {len(subset) for subset in drawn} == {3}
    assert len(drawn) == 20  # 6 choose 3
    assert chisquare(list(drawn.values())).pvalue > 0.01


def test_sizes_are_uniform_on_the_range_and_new_in_each_round():
    ids = np.arange(3000)
    batches = Batches([np.arange(50)] * len(ids), (1, 30), seed=0)
    first, second = batches.sizes(1, ids), batches.sizes(2, ids)
    assert (first.min(), first.max()) == (1, 30)
    assert chisquare(np.bincount(first)[1:]).pvalue > 0.01
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.06


@pytest.mark.parametrize("size", [8, 100])
def test_a_batch_is_of_the_devices_own_samples_and_new_at_each_step(size):
    shards, ids = [np.arange(5), np.arange(100, 400), np.arange(500, 900)], np.array([2, 0])
    batches = Batches(shards, (size, size), seed=0)
    sizes = batches.sizes(1, ids)
    assert sizes.tolist() == [size, 5]
    draws = [batches.draw(round, step, ids, sizes) for round, step in ((1, 0), (1, 1), (2, 0))]
    for large, small in draws:
        assert len(set(large) & set(shards[2])) == size
        assert set(small[:5]) == set(shards[0])
    assert len({tuple(large) for large, _ in draws}) == 3

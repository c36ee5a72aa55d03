import numpy as np
import pytest

from fl import partition

LABELS = np.random.default_rng(0).permutation(np.arange(6000) % 10)


def deal(function, devices, samples, *more):
    return function(LABELS, devices, samples, np.random.default_rng(1), *more)


@pytest.mark.parametrize("devices", [10, 13, 75, 200])
def test_device_k_holds_the_papers_digit(devices):
    for k, shard in enumerate(deal(partition.one_class, devices, 100)):
        assert set(LABELS[shard]) == {10 * k // devices}
        assert len(set(shard)) == 100


@pytest.mark.parametrize("devices", range(1, 10))
def test_fewer_than_ten_devices_share_out_all_ten_digits(devices):
    held = [set(LABELS[shard]) for shard in deal(partition.one_class, devices, 300)]
    assert sorted(digit for digits in held for digit in digits) == list(range(10))
    assert max(map(len, held)) - min(map(len, held)) <= 1


def test_a_device_holds_its_whole_class_if_that_is_too_small():
    assert sorted(deal(partition.one_class, 10, 1000)[3]) == np.flatnonzero(LABELS == 3).tolist()


def test_iid_shards_are_disjoint_and_evenly_mixed():
    shards = deal(partition.iid, 6, 1000)
    assert len(set(np.concatenate(shards))) == 6000
    assert all(np.abs(np.bincount(LABELS[shard]) - 100).max() < 35 for shard in shards)


@pytest.mark.parametrize("alpha", [0.001, 0.1, 1, 100])
def test_dirichlet_shares_have_the_distributions_second_moment(alpha):
    shards = deal(partition.dirichlet, 500, 400, alpha)
    assert all(len(set(shard)) == 400 for shard in shards)
    counts = np.array([np.bincount(LABELS[shard], minlength=10) for shard in shards])
    same_class = (counts * (counts - 1)).sum(1).mean() / (400 * 399)
    assert same_class == pytest.approx((alpha + 1) / (10 * alpha + 1), rel=0.05)


def test_dirichlet_never_repeats_a_sample_to_fill_a_shard():
    assert all(len(set(s)) == len(s) == 5000 for s in deal(partition.dirichlet, 20, 5000, 0.1))


@pytest.mark.parametrize(("devices", "classes"), [(5, 2), (20, 2), (7, 3), (3, 1)])
def test_shards_give_each_device_so_many_classes_and_use_all_alike(devices, classes):
    held = deal(partition.shards, devices, 120, classes)
    counts = np.array([np.bincount(LABELS[rows], minlength=10) for rows in held])
    assert (np.sort(counts)[:, ::-1] == [120 // classes] * classes + [0] * (10 - classes)).all()
    assert np.ptp((counts > 0).sum(axis=0)) <= 1
    assert len(np.unique(np.concatenate(held))) == devices * 120


@pytest.mark.parametrize("devices", [5, 13, 200])
@pytest.mark.parametrize(
    ("function", "options"),
    [
        (partition.one_class, ()),
        (partition.iid, ()),
        (partition.shards, ()),
        (partition.dirichlet, (0.001,)),
        (partition.dirichlet, (1,)),
    ],
)
def test_all_samples_go_to_one_device_each(function, options, devices):
    held = deal(function, devices, None, *options)
    assert sorted(np.concatenate(held)) == list(range(len(LABELS)))
    assert len(held) == devices
    assert min(map(len, held)) > 0
    if function is partition.shards:
        assert {len(set(LABELS[own])) for own in held} == {2}


def test_dealing_all_by_dirichlet_splits_each_class_with_the_distributions_variance():
    devices, alpha, rng = 20, 0.5, np.random.default_rng(0)
    held = (
        own for _ in range(20) for own in partition.dirichlet(LABELS, devices, None, rng, alpha)
    )
    shares = np.array([np.bincount(LABELS[own], minlength=10) / 600 for own in held])
    expected = (1 / devices) * (1 - 1 / devices) / (devices * alpha + 1)
    assert shares.var() == pytest.approx(expected, rel=0.15)


def uneven_case(seed):
    """Labels of very unequal classes, a number of devices, and the samples asked for on each."""
    rng = np.random.default_rng(seed)
    sizes = np.ceil(10 ** rng.uniform(0, 2.7, rng.integers(2, 12))).astype(int)
    labels = rng.permutation(np.repeat(rng.choice(50, len(sizes), replace=False), sizes))
    devices = int(rng.integers(1, 25))
    return labels, devices, max(2, round(len(labels) / devices * 2 ** rng.uniform(-3, 2))), rng


def random_partitions(rng):
    return [
        (partition.iid, ()),
        (partition.one_class, ()),
        (partition.dirichlet, (10 ** rng.uniform(-3, 2),)),
        (partition.shards, (int(rng.integers(1, 3)),)),
    ]


@pytest.mark.parametrize("first_seed", range(0, 200, 50))
def test_every_device_gets_what_was_asked_for_while_samples_last(first_seed):
    for seed in range(first_seed, first_seed + 50):
        labels, devices, asked, rng = uneven_case(seed)
        classes = np.unique(labels)
        for function, options in random_partitions(rng):
            held, case = function(labels, devices, asked, rng, *options), (seed, function.__name__)
            assert len(held) == devices
            for device, own in enumerate(held):
                allowed = classes
                if function is partition.one_class:
                    piles = min(devices, len(classes))
                    allowed = classes[piles * device // devices :: piles]
                elif function is partition.shards:
                    assert len(allowed := np.unique(labels[own])) == options[0], case
                assert np.isin(labels[own], allowed).all(), case
                assert len(set(own)) == len(own) == min(asked, np.isin(labels, allowed).sum()), case
            dealt = np.concatenate(held)
            mixes = function is partition.dirichlet and len(dealt) <= len(labels)
            if function is partition.iid or mixes:
                assert len(set(dealt)) == min(len(dealt), len(labels)), case
            for label in classes:  # no sample is shared while another of its class is unused
                own = dealt[labels[dealt] == label]
                assert len(set(own)) in (len(own), (labels == label).sum()), case


def test_dealing_all_leaves_no_device_empty_however_rare_a_class_is():
    for seed in range(100):
        labels, devices, _, rng = uneven_case(seed)
        for function, options in random_partitions(rng) if len(labels) >= devices else ():
            held = function(labels, devices, None, rng, *options)
            assert min(map(len, held)) > 0, (seed, function.__name__)
            dealt = np.concatenate(held)
            assert len(set(dealt)) == np.isin(labels, labels[dealt]).sum()


@pytest.mark.parametrize("function", [partition.shards, partition.dirichlet])
def test_a_rare_class_is_made_up_for_by_the_others(function):
    labels = np.repeat([0, 1], [3000, 2])
    (own,) = function(labels, 1, 500, np.random.default_rng(0), 2)
    assert np.bincount(labels[own]).tolist() == [498, 2]

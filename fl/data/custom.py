"""What a user's own loader returned, checked and turned into arrays."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fl.data.arrays import Targets, checked, decide_targets, is_one_hot
from fl.data.samples import Dataset, Inputs
from fl.data.stacking import as_array, as_inputs, join, stack
from fl.wording import some

_RULE = "return (train, test), each a pair (inputs, labels) or a torch Dataset of such pairs"
_LABEL_KEYS = ("labels", "label", "targets", "target", "y")
_MAX_STREAMED = 10**7  # an IterableDataset may never end

Pair = tuple[Inputs, np.ndarray]


def as_dataset(loaded: Any, source: str, targets: Targets = "classes") -> Dataset:
    """`loaded` is (train, test). Either may be a list or a dictionary with a part for each device.

    A torch Dataset is read once, whole. The devices' test parts are joined: the server tests.
    """
    if isinstance(loaded, Mapping) and {"train", "test"} <= loaded.keys():
        loaded = loaded["train"], loaded["test"]
    if not (isinstance(loaded, tuple | list) and len(loaded) == 2):
        size = f" of {len(loaded)}" if isinstance(loaded, tuple | list) else ""
        raise ValueError(f"{source} returned a {type(loaded).__name__}{size}; it must {_RULE}")
    trains, tests = _by_device(*loaded)
    notes: list[str] = []
    name = "training"
    try:
        pairs = [_arrays(part) for part in trains or [loaded[0]]]
        train = _joined(pairs)
        name = "test"
        test = _joined([_arrays(part) for part in tests or [loaded[1]]])
        if targets == "classes" and is_one_hot(train[1]) and is_one_hot(test[1]):
            train, test = (train[0], train[1].argmax(1)), (test[0], test[1].argmax(1))
            notes.append("the labels are one-hot, and are read as class numbers")
        targets = decide_targets(*train, targets)
        test_samples = checked(*test, targets)
        name = "training"
        train_samples = checked(*train, targets)
        shards = _shards([len(labels) for _, labels in pairs]) if trains else ()
    except (TypeError, ValueError) as error:
        raise ValueError(f"the {name} data of {source} cannot be used: {error}") from error
    return Dataset(train_samples, test_samples, source, tuple(notes), shards=shards)


def _by_device(train: Any, test: Any) -> tuple[list[Any], list[Any]]:
    """The devices' parts of each, or an empty list for one that is not split."""
    trains, tests = _parts(train), _parts(test)
    if not (isinstance(train, Sequence) and trains and all(map(_is_pair, trains))):
        return trains, tests if trains or isinstance(test, Mapping) else []
    # A list of pairs of arrays may also be a list of samples, such as (image, image).
    if tests:
        return (trains, tests) if len(trains) == len(tests) else ([], [])
    return trains, []


def _parts(data: Any) -> list[Any]:
    parts = list(data.values()) if isinstance(data, Mapping) else data
    if isinstance(parts, tuple | list) and parts and all(map(_holds_samples, parts)):
        return list(parts)
    return []


def _holds_samples(part: Any) -> bool:
    """Whether this is many samples with their labels, rather than one sample or one array."""
    if _is_pair(part):
        inputs, labels = part
        first = next(iter(inputs.values()), ()) if isinstance(inputs, Mapping) else inputs
        rows = len(first) if _axes(first) >= 2 else None
        return _axes(labels) >= 1 and rows == len(labels)
    plain = isinstance(part, tuple | list | str | Mapping) or hasattr(part, "ndim")
    return not plain and (hasattr(part, "__getitem__") or hasattr(part, "__iter__"))


def _axes(value: Any) -> int:
    if isinstance(value, tuple | list):
        return 1 + (_axes(value[0]) if value else 0)
    return getattr(value, "ndim", 0)


def _is_pair(part: Any) -> bool:
    return isinstance(part, tuple | list) and len(part) == 2


def _arrays(part: Any) -> Pair:
    if _is_pair(part) or isinstance(part, Mapping):
        inputs, labels = _pair(part)
        return as_inputs(inputs), as_array(labels)
    pairs = [_pair(item) for item in _items(part)]
    if not pairs:
        raise ValueError("it holds no sample")
    # A palette image as a label is a mask, whose indices are its classes.
    return stack([inputs for inputs, _ in pairs]), as_array([label for _, label in pairs])


def _items(part: Any) -> Iterable[Any]:
    from torch.utils.data import DataLoader, IterableDataset

    if isinstance(part, DataLoader):
        raise TypeError("it is a DataLoader; give its .dataset, since airgrad draws the batches")
    if isinstance(part, IterableDataset):
        items = list(itertools.islice(part, _MAX_STREAMED + 1))
        if len(items) > _MAX_STREAMED:
            raise ValueError(f"it yields over {_MAX_STREAMED:,} samples; let it end sooner")
        return items
    if hasattr(part, "ndim") or not (hasattr(part, "__len__") and hasattr(part, "__getitem__")):
        raise TypeError(f"it is a {type(part).__name__}; {_RULE}")
    return (part[index] for index in range(len(part)))


def _pair(item: Any) -> tuple[Any, Any]:
    """Inputs and labels from a pair, or from one dictionary, as Hugging Face's data sets have."""
    if isinstance(item, Mapping):
        key = next((key for key in _LABEL_KEYS if key in item), None)
        if key is None:
            raise ValueError(f"it has the keys {some(item)}; name the labels `labels`")
        inputs = {name: value for name, value in item.items() if name != key}
        return inputs, item[key]
    if not (hasattr(item, "__len__") and len(item) == 2):
        raise ValueError("each sample must be (input, label); put several inputs in a dictionary")
    return item[0], item[1]


def _joined(pairs: list[Pair]) -> Pair:
    names = [f"device {device}" for device in range(len(pairs))]
    inputs, labels = (join([*zip(names, each, strict=True)]) for each in zip(*pairs, strict=True))
    return inputs, labels


def _shards(sizes: list[int]) -> tuple[np.ndarray, ...]:
    if 0 in sizes:
        raise ValueError(f"device {sizes.index(0)} has no sample; leave it out")
    return tuple(np.split(np.arange(sum(sizes), dtype=np.int32), np.cumsum(sizes)[:-1]))

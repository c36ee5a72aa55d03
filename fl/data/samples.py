"""Labelled samples, and a data set as its training and test samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

MAX_CLASSES = 100_000


@dataclass(frozen=True)
class Samples:
    """inputs: (n, ...) float32, or uint8 that stands for value / 255. labels: (n,) int64."""

    inputs: np.ndarray
    labels: np.ndarray

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, rows: np.ndarray) -> "Samples":
        """The samples at the given indices, or under the given mask."""
        return Samples(self.inputs[rows], self.labels[rows])


@dataclass(frozen=True)
class Dataset:
    """A classification task. `source` tells the user which data this is."""

    train: Samples
    test: Samples
    source: str

    def __post_init__(self) -> None:
        if not (len(self.train) and len(self.test)):
            raise ValueError(f"{self.description}; neither part may be empty")
        if self.test.inputs.shape[1:] != self.input_shape:
            raise ValueError(
                f"{self.source}: training samples have shape {self.input_shape} and test samples "
                f"{self.test.inputs.shape[1:]}; they must be alike"
            )
        if not 2 <= self.classes <= MAX_CLASSES:
            raise ValueError(
                f"{self.source}: the largest label is {self.classes - 1}; number the classes "
                f"from 0, and give 2 to {MAX_CLASSES:,} of them"
            )

    @property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of one sample: (channels, height, width) for images."""
        return self.train.inputs.shape[1:]

    @cached_property
    def classes(self) -> int:
        return int(max(self.train.labels.max(), self.test.labels.max())) + 1

    @property
    def description(self) -> str:
        return f"{self.source}: {len(self.train):,} training and {len(self.test):,} test samples"


def hold_out(samples: Samples, source: str) -> Dataset:
    """Keep every fifth sample of each class for testing. No seed changes the split."""
    testing = np.zeros(len(samples), bool)
    for label in np.unique(samples.labels):
        testing[np.flatnonzero(samples.labels == label)[4::5]] = True
    return Dataset(samples.take(~testing), samples.take(testing), source)

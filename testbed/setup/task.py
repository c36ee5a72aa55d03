"""The learning task that a configuration describes. Importing this does not load torch."""

from __future__ import annotations

import difflib
import os
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fl import partition
from fl.data import Dataset
from fl.data.custom import as_dataset
from fl.data.mnist import load_bundled_digits, load_mnist
from fl.optimisers import Adam, Sgd
from fl.seeds import seeded_globals, stream
from fl.sparsify import TopK
from receivers.side import Layer
from testbed.config import Config
from testbed.config.given import is_given
from testbed.errors import InputError
from testbed.setup.plugins import call_plugin

if TYPE_CHECKING:
    from fl.devices import Devices
    from fl.network import Network
    from fl.server import Server

DATASETS = ("auto", "mnist", "fashion_mnist", "cifar10", "folder")


@dataclass(frozen=True)
class Task:
    """Data and a model, from which the server's and the devices' sides are made."""

    config: Config
    dataset: Dataset
    network: Network

    @property
    def size(self) -> int:
        """Entries in a gradient."""
        return self.network.size

    @property
    def description(self) -> str:
        """Which data this is, for the user."""
        return self.dataset.description

    @property
    def layers(self) -> tuple[Layer, ...]:
        """Where each weight tensor lies in the gradient."""
        from fl.placement import tensors

        # Top-k leaves no layer of low rank, so a receiver must not count on one.
        sparsified = (self.config.learning.top_k or 1) < 1
        return tuple(
            Layer(t.name, "other" if sparsified else t.kind, t.shape, t.start, t.bias_start)
            for t in tensors(self.network)
        )

    def server(self) -> Server:
        """The server before the first round."""
        from fl.server import Server

        learning, test = self.config.learning, self.dataset.test
        if learning.test_samples and learning.test_samples < len(test):
            test = test.take(stream(0, "test").permutation(len(test))[: learning.test_samples])
        if learning.optimiser == "sgd":
            return Server(self.network, Sgd(learning.rate, learning.momentum), test)
        return Server(self.network, Adam(learning.rate), test)

    def devices(self, block: int) -> Devices:
        """All devices before the first round. `block` is the number of entries in a frame."""
        from fl.devices import Devices, LocalTraining

        learning, batch = self.config.learning, self.config.batch
        training = LocalTraining(
            batch=(batch, batch) if isinstance(batch, int) else batch,
            steps=learning.local_steps,
            rate=learning.local_rate,
        )
        top_k = None
        if learning.top_k:
            top_k = TopK(learning.top_k, block, feedback=learning.error_feedback)
        shards = self._shards()
        return Devices(self.network, self.dataset.train, shards, training, self.config.seed, top_k)

    def _shards(self) -> list[np.ndarray]:
        learning, rng = self.config.learning, stream(self.config.seed, "partition")
        arguments = self.dataset.train.labels, self.config.devices, learning.samples, rng
        if learning.partition == "dirichlet":
            return partition.dirichlet(*arguments, learning.alpha)
        return (partition.iid if learning.partition == "iid" else partition.one_class)(*arguments)


def load_task(config: Config) -> Task:
    """Read the data and build the model. Sets torch to one thread, so that results repeat."""
    try:
        # An object may have changed since it was last read, under the same name.
        read = _dataset.__wrapped__ if is_given(config.dataset) else _dataset
        dataset = read(config.dataset, config.data, config.learning.image_pixels, os.getcwd())
        return Task(config, dataset, _network(config, dataset))
    except InputError:
        raise
    except (ValueError, OSError) as error:
        raise InputError(str(error)) from error


@lru_cache(maxsize=1)  # the cells of a sweep mostly share their data
def _dataset(name: str, folder: Path | None, image_pixels: int, working_folder: str) -> Dataset:
    if ":" in name:
        # Not the run's seed: every seed gets the same split, as with the built-in sets.
        with seeded_globals(stream(0, "dataset")):
            return as_dataset(call_plugin(name, "dataset", {"data": folder}), name)
    kind = _built_in(name)
    if folder and not folder.is_dir():
        problem = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"data is {folder}, which {problem}; give the folder that holds the data")
    if kind == "auto":
        return load_mnist("mnist", folder) if folder else load_bundled_digits()
    if kind in ("mnist", "fashion_mnist"):
        return load_mnist(kind, folder)
    from fl.data.images import load_cifar10, load_image_folder

    if kind == "cifar10":
        return load_cifar10(folder)
    if folder is None:
        raise InputError("dataset is folder, but data is not set; pass the folder with --data DIR")
    return load_image_folder(folder, image_pixels)


def _built_in(name: str) -> str:
    """Fashion-MNIST, FashionMNIST and fashion_mnist are one name."""
    for known in DATASETS:
        if known.replace("_", "") == "".join(filter(str.isalnum, name)):
            return known
    nearest = difflib.get_close_matches(name, DATASETS, n=1)
    raise InputError(
        f"dataset is {name!r}; give one of {', '.join(DATASETS)}, or my_module:load"
        + (f". Did you mean {nearest[0]}?" if nearest else "")
    )


def _network(config: Config, dataset: Dataset) -> Network:
    import torch

    from fl import models
    from fl.network import Network

    torch.set_num_threads(1)
    with seeded_globals(stream(config.seed, "weights")):
        if ":" in config.model:
            offered = {"input_shape": dataset.input_shape, "classes": dataset.classes}
            model = call_plugin(config.model, "model", offered)
        else:
            model = models.build(config.model, dataset.input_shape, dataset.classes)
        try:
            return Network(model, dataset)
        except ValueError as error:
            raise InputError(f"model is {config.model}, but {error}") from error

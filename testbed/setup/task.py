"""The learning task that a configuration describes. Importing this does not load torch."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fl import partition
from fl.data import Dataset, Samples
from fl.data.arrays import as_images, channels_last
from fl.faults import LossError
from fl.hooks import copy_with_hooks
from fl.seeds import seeded_globals, stream
from receivers.side import Layer
from testbed.config import Config
from testbed.config.learning import Learning
from testbed.errors import InputError, warn
from testbed.parts.given import is_users, title
from testbed.setup.datasets import load_data

if TYPE_CHECKING:
    from torch import nn

    from fl.devices import Devices
    from fl.losses import Loss, Metric
    from fl.network import Network
    from fl.server import Server


@dataclass(frozen=True)
class Task:
    """Data and a model, from which the server's and the devices' sides are made."""

    config: Config
    dataset: Dataset
    network: Network
    metric: Metric | None = None

    @property
    def size(self) -> int:
        """Entries in a gradient."""
        return self.network.size

    @property
    def mean_weights(self) -> list[int] | None:
        """Each device's weight in the mean. None if that is its batch size in the round."""
        return None

    @property
    def description(self) -> str:
        """Which data this is, for the user."""
        return self.dataset.description

    @property
    def layers(self) -> tuple[Layer, ...]:
        """Where each weight tensor lies in the gradient."""
        from fl.network import tensors

        # Top-k leaves no layer of low rank, so a receiver must not count on one.
        sparsified = (self.config.learning.top_k or 1) < 1
        return tuple(
            Layer(t.name, "other" if sparsified else t.kind, t.shape, t.start, t.bias_start)
            for t in tensors(self.network)
        )

    @property
    def test(self) -> Samples:
        """The samples that the server tests on."""
        test, count = self.dataset.test, self.config.learning.test_samples
        if count and count < len(test):
            return test.take(stream(0, "test").permutation(len(test))[:count])
        return test

    def notes(self) -> list[str]:
        """What was assumed, converted or skipped, as sentences for the user."""
        from fl.activations import is_mean

        notes = [*self.dataset.notes, *_sharing_notes(self.config, self.dataset)]
        if is_users(self.config.model) and channels_last(self.dataset.input_shape):
            notes.append(
                f"samples of shape {self.dataset.input_shape} seem to have their channels last, "
                "and reach your model as they are; torch's layers take channels first"
            )
        if self.dataset.classes is None:
            shape = self.dataset.train.labels.shape[1:]
            notes.append(f"the labels are read as values to predict, {math.prod(shape):,} a sample")
        if not is_mean(self.network):
            notes.append(
                "the loss is not a mean over the batch, so the mean of the devices' gradients is "
                "not the gradient on all their samples together"
            )
        return notes

    def server(self) -> Server:
        """The server before the first round."""
        from fl.server import Adam, Server, Sgd

        learning = self.config.learning
        sgd = learning.optimiser == "sgd"
        optimiser = Sgd(learning.rate, learning.momentum) if sgd else Adam(learning.rate)
        return Server(self.network, optimiser, self.test, self.metric)

    def devices(self) -> Devices:
        """All devices before the first round."""
        from fl.devices import Devices
        from fl.gradients import LocalTraining

        learning, batch = self.config.learning, self.config.batch
        training = LocalTraining(
            batch=(batch, batch) if isinstance(batch, int) else batch,
            steps=learning.local_steps,
            rate=learning.local_rate,
            micro_batch=learning.micro_batch,
        )
        return Devices(self.network, self.dataset.train, self.held, training, self.config.seed)

    @cached_property
    def held(self) -> list[np.ndarray]:
        """For each device, the rows of the training samples that it holds."""
        config, learning = self.config, self.config.learning
        rng, labels = stream(config.seed, "partition"), self.dataset.train.labels
        if self.dataset.shards:
            return partition.given(self.dataset.shards[: config.devices], learning.samples, rng)
        part = config.part("learning.partition")
        part.check_call()
        settings = {"samples": learning.samples, "alpha": learning.alpha}
        with part.running(error=InputError):
            result = part(labels=labels.copy(), devices=config.devices, rng=rng, **settings)
            return partition.as_indices(result, config.devices, len(labels))


def load_task(config: Config) -> Task:
    """Read the data and build the model. Sets torch to one thread, so that results repeat."""
    dataset = load_data(config)
    _check_data(config, dataset)
    if not is_users(config.model) and config.model != "mlp":
        dataset = as_images(dataset)
    import torch

    torch.set_num_threads(1)
    try:
        with seeded_globals(stream(config.seed, "weights")):
            network = _network(config, dataset)
            task = Task(config, dataset, network, _metric(config, network))
    except InputError:
        raise
    except (ValueError, OSError) as error:
        raise InputError(str(error)) from error
    _ = task.held  # a partition that does not fit is refused now, before a sweep starts too
    return task


def _check_data(config: Config, dataset: Dataset) -> None:
    learning, held = config.learning, len(dataset.shards)
    if 0 < held < config.devices:
        raise InputError(
            f"devices is {config.devices:,}, but {dataset.source} is split among {held:,}; "
            f"set devices={held}"
        )
    if held and config.set_by_user("learning.partition") and not learning.device_column:
        warn(
            f"learning.partition is set, but changes nothing: {dataset.source} is already split "
            "among the devices"
        )
    if learning.targets == "numbers" and learning.loss == "cross-entropy":
        raise InputError(
            "learning.targets is numbers, but cross-entropy needs classes; set learning.loss=mse"
        )
    if learning.targets == "numbers" and dataset.classes:
        raise InputError(
            f"learning.targets is numbers, but the labels of {dataset.source} are classes; "
            "leave it out, or read the data with dataset=my_module:load"
        )
    if isinstance(dataset.input_shape, dict) and not is_users(config.model):
        raise InputError(
            f"model is {config.model}, which takes one array, but the inputs are a dictionary of "
            f"{', '.join(map(str, dataset.input_shape))}; give model=my_module:build"
        )


def _sharing_notes(config: Config, dataset: Dataset) -> list[str]:
    """What takes the place of `learning.partition`."""
    learning, sizes = config.learning, [len(shard) for shard in dataset.shards[: config.devices]]
    if not sizes:
        if dataset.train.one_class_each or learning.partition != Learning().partition:
            return []
        return ["the samples have no single class, so they are dealt out as by partition iid"]
    notes = [
        f"the data is split among {len(dataset.shards):,} devices, in place of a partition"
        + (f"; the first {len(sizes):,} take part" if len(sizes) < len(dataset.shards) else "")
    ]
    if max(sizes) > learning.samples:
        notes.append(
            f"a device keeps at most {learning.samples:,} of its samples; "
            f"set learning.samples={max(sizes)} to keep all"
        )
    return notes


def _network(config: Config, dataset: Dataset) -> Network:
    from fl import models
    from fl.activations import why_not_split
    from fl.network import Network

    outputs = dataset.classes or math.prod(dataset.train.labels.shape[1:])
    if is_users(config.model):
        model = _users_model(config, dataset, outputs)
    else:
        assert isinstance(dataset.input_shape, tuple)
        model = models.build(config.model, dataset.input_shape, outputs)
    loss = _loss(config, model, dataset)
    try:
        network = Network(model, dataset, loss)
    except ValueError as error:
        prefix = "" if isinstance(error, LossError) else f"model is {title(config.model)}, but "
        raise InputError(f"{prefix}{error}") from error
    if config.learning.micro_batch and (reason := why_not_split(network)):
        raise InputError(
            f"learning.micro_batch would change the gradient of {config.model}, since {reason}; "
            "leave it out, and lower batch to save memory"
        )
    return network


def _users_model(config: Config, dataset: Dataset, outputs: int) -> nn.Module:
    """One that is given ready-made is copied, so that training leaves the user's as it is."""
    part = config.part("model")
    if hasattr(part.target, "named_parameters") and not isinstance(part.target, type):
        return copy_with_hooks(part.target)
    part.check_call()
    with part.blamed(InputError):
        return part(input_shape=dataset.input_shape, classes=outputs)


def _loss(config: Config, model: nn.Module, dataset: Dataset) -> Loss | None:
    from fl.losses import MeanSquare, UsersLoss

    if is_users(name := config.learning.loss):
        return UsersLoss(
            config.part("learning.loss").target, f"learning.loss ({title(name)})", model
        )
    return MeanSquare(dataset.classes) if name == "mse" else None


def _metric(config: Config, network: Network) -> Metric | None:
    import torch

    from fl.losses import Metric
    from fl.trial import refuse_broadcasting

    if (name := config.learning.metric) is None:
        return None
    metric = Metric(
        config.part("learning.metric").target, f"learning.metric ({title(name)})", network.model
    )
    with torch.no_grad():
        refuse_broadcasting(metric, *network.run(network.examples))
    return metric

"""The model, the loss and the metric that a configuration names. Importing this loads no torch."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from fl.data import Dataset
from fl.faults import LossError
from fl.hooks import copy_with_hooks
from testbed.config import Config
from testbed.errors import InputError
from testbed.parts.given import is_users, title
from testbed.parts.part import Part

if TYPE_CHECKING:
    from torch import nn

    from fl.losses import Loss, Metric
    from fl.network import Network


def build_model(part: Part | str, input_shape: Any, outputs: int) -> nn.Module:
    """A built-in model by its name, or the user's. A ready-made one is copied, to stay as it is."""
    from fl import models

    if isinstance(part, str):
        return models.build(part, input_shape, outputs)
    if hasattr(part.target, "named_parameters") and not isinstance(part.target, type):
        return copy_with_hooks(part.target)
    part.check_call()
    with part.blamed(InputError):
        return part(input_shape=input_shape, classes=outputs)


def load_network(config: Config, dataset: Dataset) -> Network:
    """The model with its loss, tried on a few samples."""
    from fl.activations import why_not_split
    from fl.network import Network

    part = config.part("model") if is_users(config.model) else config.model
    model = build_model(part, dataset.input_shape, dataset.outputs)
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


def _loss(config: Config, model: nn.Module, dataset: Dataset) -> Loss | None:
    from fl.losses import MeanSquare, UsersLoss

    if is_users(name := config.learning.loss):
        return UsersLoss(
            config.part("learning.loss").target, f"learning.loss ({title(name)})", model
        )
    return MeanSquare(dataset.classes) if name == "mse" else None


def load_metric(config: Config, network: Network) -> Metric | None:
    """`learning.metric`, tried on a few samples."""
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

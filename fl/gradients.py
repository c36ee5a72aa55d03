"""One device's gradient of its mean loss, for any model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from fl.data import Samples
from fl.faults import blaming
from fl.losses import CrossEntropy, terms
from fl.network import Network


@dataclass(frozen=True)
class LocalTraining:
    """What a device does in a round."""

    batch: tuple[int, int] = (1, 1)  # the size is uniform on this range, anew in each round
    steps: int = 1
    rate: float = 0.01  # of the SGD steps between a round's batches
    micro_batch: int | None = None  # samples in one pass through the model; by default all


def local_gradient(
    network: Network, batches: Sequence[Samples], training: LocalTraining, out: np.ndarray
) -> float:
    """Take an SGD step on each batch in turn. Write the mean gradient to `out`; return the loss.

    That mean is (w_start − w_end) / (steps · rate), without the cancellation.
    """
    sizes = [weight.numel() for weight in network.weights]
    totals = torch.from_numpy(out).zero_().split(sizes)
    loss_sum = 0.0
    for step, batch in enumerate(batches, 1):
        loss_sum += _backward(network, batch, training.micro_batch or len(batch))
        for weight, total in zip(network.weights, totals, strict=True):
            gradient, weight.grad = weight.grad, None
            if gradient is None:
                continue
            total.view(weight.shape).add_(gradient)
            if step < len(batches):
                weight.detach().sub_(gradient, alpha=training.rate)
    if len(batches) > 1:
        out /= len(batches)
    return loss_sum / len(batches)


@torch.enable_grad()
def _backward(network: Network, batch: Samples, micro_batch: int) -> float:
    """Leave the gradient in each weight's `grad`, as `backward` does, so that every hook runs."""
    for weight in network.weights:
        weight.grad = None
    mean = 0.0
    for start in range(0, len(batch), micro_batch):
        part = batch.take(slice(start, start + micro_batch))
        network.model.train()
        loss = network.loss(*network.run(part))
        if len(part) < len(batch):
            loss = loss * _share(network, part, batch)
        with blaming("the backward pass fails"):
            loss.backward()
        mean += loss.item()
    return mean


def _share(network: Network, part: Samples, batch: Samples) -> float:
    if isinstance(network.loss, CrossEntropy):  # padding does not count
        return terms(part.labels) / max(1, terms(batch.labels))
    return len(part) / len(batch)

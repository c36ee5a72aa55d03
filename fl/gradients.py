"""One device's gradient of the mean cross-entropy, for any model."""

from collections.abc import Sequence

import numpy as np
import torch
from torch.nn.functional import cross_entropy

from fl.data import Samples
from fl.network import Network, as_tensor


def local_gradient(
    network: Network, batches: Sequence[Samples], local_rate: float, out: np.ndarray
) -> float:
    """Take an SGD step on each batch in turn. Write the mean gradient to `out`; return the loss.

    That mean is (w_start − w_end) / (steps · local_rate), without the cancellation.
    """
    sizes = [weight.numel() for weight in network.weights]
    totals = torch.from_numpy(out).zero_().split(sizes)
    loss_sum = 0.0
    for step, batch in enumerate(batches, 1):
        with torch.enable_grad():
            logits = network.model.train()(as_tensor(batch.inputs))
            loss = cross_entropy(logits, torch.from_numpy(batch.labels))
        gradients = torch.autograd.grad(loss, network.weights, allow_unused=True)
        for weight, gradient, total in zip(network.weights, gradients, totals, strict=True):
            if gradient is None:
                continue
            total.view(weight.shape).add_(gradient)
            if step < len(batches):
                weight.detach().sub_(gradient, alpha=local_rate)
        loss_sum += loss.item()
    if len(batches) > 1:
        out /= len(batches)
    return loss_sum / len(batches)

"""Gradients of the mean cross-entropy: one device of any model, or many of a dense stack."""

from collections.abc import Sequence
from typing import TypeGuard

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from fl.data import Samples
from fl.network import Network, as_tensor

_ROW_BY_ROW = (nn.Linear, nn.ReLU, nn.LeakyReLU, nn.GELU, nn.Tanh, nn.Sigmoid)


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


def is_dense_stack(model: nn.Module) -> TypeGuard[nn.Sequential]:
    """Whether the model is a Flatten followed by distinct, trainable dense layers and activations.

    Only then is it certain that samples do not interact, so that devices can share one pass.
    """
    if type(model) is not nn.Sequential or type(model[0]) is not nn.Flatten:
        return False
    weights = [weight for _, weight in model.named_parameters(remove_duplicate=False)]
    return (
        (model[0].start_dim, model[0].end_dim) == (1, -1)
        and all(type(layer) in _ROW_BY_ROW for layer in list(model)[1:])
        and not any(getattr(layer, "inplace", False) for layer in model)
        and not any(part._forward_pre_hooks or part._forward_hooks for part in model.modules())
        and len(set(weights)) == len(weights)
        and all(weight.requires_grad for weight in weights)
    )


def dense_gradients(
    model: nn.Sequential, batches: Samples, sizes: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Many devices' gradients from one pass through a dense stack. Returns their losses.

    batches: (devices, longest batch, ...), of which each device's first `sizes[d]` count.
    out: (devices, weights). A dense layer's gradient is Σ δ aᵀ over a device's samples, with a the
    layer's input and δ the loss's gradient at its output.
    """
    devices, longest = batches.labels.shape
    counted = np.arange(longest) < sizes[:, None]
    shares = torch.from_numpy((counted / np.maximum(sizes, 1)[:, None]).astype(np.float32))
    values = as_tensor(batches.inputs).flatten(0, 1)
    dense = []
    with torch.enable_grad():
        for layer in model:
            inputs, values = values, layer(values)
            if isinstance(layer, nn.Linear):
                dense.append((layer, inputs.detach().view(devices, longest, -1), values))
        each = cross_entropy(values, torch.from_numpy(batches.labels).flatten(), reduction="none")
        losses = (each.view(devices, longest) * shares).sum(1)
        deltas = torch.autograd.grad(losses.sum(), [outputs for _, _, outputs in dense])
    parts = []
    for (layer, inputs, _), delta in zip(dense, deltas, strict=True):
        delta = delta.view(devices, longest, -1)
        parts.append(torch.bmm(delta.transpose(1, 2), inputs).flatten(1))
        if layer.bias is not None:
            parts.append(delta.sum(1))
    torch.cat(parts, 1, out=torch.from_numpy(out))
    return losses.detach().numpy()

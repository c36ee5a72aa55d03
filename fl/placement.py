"""Where each layer lies in the flat gradient, for receivers that use the model's structure."""

from collections import Counter
from dataclasses import dataclass
from itertools import accumulate
from typing import Literal

from torch import nn
from torch.nn.modules.conv import _ConvNd

from fl.hooks import gradient_hooks
from fl.losses import UsersLoss
from fl.network import Network

Kind = Literal["dense", "conv", "other"]


@dataclass(frozen=True)
class Placement:
    """One weight tensor and its bias. A `dense` gradient's rank is at most the batch size."""

    name: str
    kind: Kind
    shape: tuple[int, ...]
    start: int
    bias_start: int | None


def tensors(network: Network) -> list[Placement]:
    """All trainable tensors, in the gradient's order. Together they cover it exactly once."""
    sizes = (weight.numel() for weight in network.weights)
    starts = dict(zip(network.weights, accumulate(sizes, initial=0), strict=False))
    owners = Counter(
        weight for module in network.model.modules() for weight in module.parameters(recurse=False)
    )
    placements = []
    for prefix, module in network.model.named_modules():
        for name, weight in module.named_parameters(recurse=False):
            if weight not in starts:
                continue
            kind = _kind(module, network) if name == "weight" and owners[weight] == 1 else "other"
            start = starts.pop(weight)
            bias_start = None if kind == "other" else starts.pop(module.bias, None)
            label = f"{prefix}.{name}".lstrip(".")
            placements.append(Placement(label, kind, tuple(weight.shape), start, bias_start))
    return placements


def _kind(module: nn.Module, network: Network) -> Kind:
    # A mask, a clip of single entries or a penalty on the weights leaves no gradient of low rank.
    penalised = isinstance(network.loss, UsersLoss) and "model" in network.loss.extras
    if penalised or any(map(gradient_hooks, module.parameters(recurse=False))):
        return "other"
    if module in network.dense_layers:
        return "dense"
    return "conv" if isinstance(module, _ConvNd) and not module.transposed else "other"

"""Federated learning algorithms: what a device does with the global model in one round.

Each is written as a user's would be: it trains `model` in place, and asks for what it needs by the
names of its arguments. `backward(inputs, targets)` adds the gradient of the batch's mean loss to
each weight's `grad`. Importing this loads no torch, so that a configuration is checked quickly.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

if TYPE_CHECKING:
    from torch import Tensor, nn
    from torch.optim import Optimizer

    from fl.local import LocalBatches

Backward = Callable[[Any, "Tensor"], "Tensor"]


def fedsgd(model: "nn.Module", batches: "LocalBatches", backward: Backward, rate: float) -> None:
    """Leave the mean of the batches' gradients in `grad`, with an SGD step between two batches.

    That mean is (w_start − w_end) / (steps · rate), without the cancellation.
    """
    totals: dict[nn.Parameter, Tensor] = {}
    for step, (inputs, targets) in enumerate(batches, 1):
        backward(inputs, targets)
        for weight in _trainable(model):
            gradient, weight.grad = weight.grad, None
            if gradient is not None:
                totals[weight] = totals[weight].add_(gradient) if weight in totals else gradient
                if step < len(batches):
                    weight.detach().sub_(gradient, alpha=rate)
    for weight, total in totals.items():
        weight.grad = total.div_(len(batches)) if len(batches) > 1 else total


def fedavg(batches: "LocalBatches", optimiser: "Optimizer", backward: Backward) -> None:
    """Federated averaging (McMahan et al., 2017): one step of the optimiser on each batch."""
    for inputs, targets in batches:
        optimiser.zero_grad()
        backward(inputs, targets)
        optimiser.step()


def fedprox(
    model: "nn.Module",
    batches: "LocalBatches",
    optimiser: "Optimizer",
    backward: Backward,
    mu: Annotated[float, Field(ge=0)] = 0.01,
) -> None:
    """FedProx (Li et al., 2020): FedAvg on the loss plus μ/2 · ‖w − w_global‖²."""
    weights = _trainable(model)
    anchors = [weight.detach().clone() for weight in weights]
    for inputs, targets in batches:
        optimiser.zero_grad()
        backward(inputs, targets)
        for weight, anchor in zip(weights, anchors, strict=True):
            _gradient(weight).add_(weight.detach() - anchor, alpha=mu)
        optimiser.step()


class Scaffold:
    """SCAFFOLD (Karimireddy et al., 2020), option II: local steps follow g − cₖ + c.

    The control variate cₖ estimates device k's gradient, and c is the mean of all cₖ. The new cₖ is
    the mean of the round's gradients. Under plain SGD that is the paper's
    cₖ − c + (w_global − w) / (steps · rate), and it also holds with momentum or Adam.

    The paper uploads the change of cₖ, so the uplink's errors add up in c for good. If all devices
    take part, they upload cₖ − c, which gives the same c without errors, and forgets earlier ones.
    """

    control: "Tensor | None" = None  # cₖ, on a device
    broadcast: "Tensor | None" = None  # c, on the server
    all_take_part = False

    def __init__(self, config: Any) -> None:
        self.all_take_part = config.all_take_part

    def upload_size(self, weights: int) -> int:
        """A control variate crosses the air after the change of the weights."""
        return weights

    def memory_bytes(self, config: object, weights: int) -> tuple[float, float]:
        return 8 * weights, 4 * weights

    def __call__(
        self,
        model: "nn.Module",
        batches: "LocalBatches",
        optimiser: "Optimizer",
        backward: Backward,
        broadcast: "Tensor | None",
    ) -> "Tensor":
        import torch

        from fl.tensors import unflatten

        weights = _trainable(model)
        totals = list(map(torch.zeros_like, weights))
        zeros = torch.cat([total.flatten() for total in totals])
        old = zeros if self.control is None else self.control
        mean = zeros if broadcast is None else broadcast
        corrections = unflatten(mean - old, weights)
        # Weight decay is part of the gradient, unless it is decoupled as in AdamW.
        decay = optimiser.defaults["weight_decay"] * (not isinstance(optimiser, torch.optim.AdamW))
        for inputs, targets in batches:
            optimiser.zero_grad()
            backward(inputs, targets)
            for weight, total, correction in zip(weights, totals, corrections, strict=True):
                total.add_(_gradient(weight))
                if decay:
                    total.add_(weight.detach(), alpha=decay)
                _gradient(weight).add_(correction)
            optimiser.step()
        self.control = torch.cat([total.flatten() for total in totals]) / len(batches)
        return self.control - (mean if self.all_take_part else old)

    def server_step(self, update: "Tensor", uploaded: "Tensor", share: float) -> "Tensor":
        """Move c by the mean upload, in which a device that sat out counts as zero."""
        self.broadcast = share * uploaded + (0 if self.broadcast is None else self.broadcast)
        return update


# With SGD and no weight decay, a dense layer changes by a sum of one outer product for each sample.
for _algorithm in (fedsgd, fedavg, fedprox):
    vars(_algorithm)["low_rank"] = True


def _trainable(model: "nn.Module") -> "list[nn.Parameter]":
    return [weight for weight in model.parameters() if weight.requires_grad]


def _gradient(weight: "Tensor") -> "Tensor":
    """Its `grad`, made dense. It is zero if the batch did not reach this weight."""
    weight.grad = weight.new_zeros(weight.shape) if weight.grad is None else weight.grad.to_dense()
    return weight.grad

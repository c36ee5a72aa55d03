"""A torch model seen as two flat float32 vectors: its weights and its buffers."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from fl.data import Dataset

Parameters = dict[str, np.ndarray]
"""What the server broadcasts: flat "weights" and flat "buffers"."""


class Network:
    """The weights are the trainable parameters in torch's order; frozen ones never change.

    The buffers are the model's running statistics, such as BatchNorm's. Whoever uses the network
    calls `load` first, so a server and its devices can share one.
    """

    def __init__(self, model: nn.Module, dataset: Dataset) -> None:
        if not isinstance(model, nn.Module):
            raise ValueError(f"the model is a {type(model).__name__}; return a torch.nn.Module")
        self.model = model.to("cpu", torch.float32)
        self.dense_layers = _try_out(model, dataset)  # first: it gives lazy modules their shapes
        self.weights = [weight for weight in model.parameters() if weight.requires_grad]
        if not self.weights:
            raise ValueError("the model has no trainable parameter; unfreeze at least one")
        self.size = sum(weight.numel() for weight in self.weights)
        saved = model.state_dict(keep_vars=True)
        self._statistics = [
            name
            for name, buffer in model.named_buffers()
            if name in saved and buffer.is_floating_point() and buffer.isfinite().all()
        ]
        # Counters and masks are not averaged. They are reset, so that no device sees another's.
        self._constants = {
            name: buffer.clone()
            for name, buffer in model.named_buffers()
            if name not in self._statistics
        }
        self.initial: Parameters = {"weights": flatten(self.weights), "buffers": self.buffers()}
        for module in model.modules():
            if isinstance(module, _BatchNorm):
                module.register_forward_pre_hook(_spare_single_values)

    def load(self, parameters: Parameters) -> None:
        """Set the model's whole state."""
        for key, own in self.initial.items():
            if parameters[key].shape != own.shape:
                raise ValueError(
                    f"got {parameters[key].size:,} {key} for a model that has {own.size:,}; "
                    "the server and the devices must use the same model and data"
                )
        _fill(self.weights, parameters["weights"])
        _fill([self.model.get_buffer(name) for name in self._statistics], parameters["buffers"])
        for name, value in self._constants.items():
            self.model.get_buffer(name).copy_(value)

    def buffers(self) -> np.ndarray:
        """The running statistics as they are now."""
        return flatten([self.model.get_buffer(name) for name in self._statistics])


def as_tensor(inputs: np.ndarray) -> torch.Tensor:
    """A batch as the model takes it: float32, with uint8 divided by 255."""
    # Always a copy in torch's aligned memory: the rounding of BLAS can depend on alignment.
    tensor = torch.empty(inputs.shape, dtype=torch.float32)
    tensor.numpy()[...] = inputs
    return tensor.div_(255) if inputs.dtype == np.uint8 else tensor


def flatten(tensors: Sequence[torch.Tensor]) -> np.ndarray:
    """The tensors' values end to end."""
    return np.concatenate([np.empty(0, np.float32), *(t.detach().numpy().ravel() for t in tensors)])


def _fill(tensors: Sequence[torch.Tensor], flat: np.ndarray) -> None:
    start = 0
    for tensor in tensors:
        tensor.detach().numpy()[...] = flat[start : start + tensor.numel()].reshape(tensor.shape)
        start += tensor.numel()


def _spare_single_values(layer: nn.Module, inputs: tuple[torch.Tensor, ...]) -> None:
    """One value a channel has no variance, so BatchNorm then uses its running statistics."""
    if inputs[0].numel() == inputs[0].shape[1]:
        layer.eval()


def _try_out(model: nn.Module, dataset: Dataset) -> set[nn.Module]:
    """Check the model on two samples. Returns the linear layers that see one row a sample."""
    batch = as_tensor(dataset.train.inputs[[0, -1]])
    rows: Counter[nn.Module] = Counter()
    hooks = [
        layer.register_forward_hook(
            lambda layer, _, outputs: rows.update({layer: outputs.shape[:-1].numel()})
        )
        for layer in model.modules()
        if isinstance(layer, nn.Linear)
    ]
    try:
        with torch.no_grad():
            logits = model.eval()(batch)
    except Exception as error:  # the user's code may raise anything
        raise ValueError(
            f"the model fails on a batch of shape {tuple(batch.shape)}: "
            f"{type(error).__name__}: {error}; make its first layer fit the data"
        ) from error
    finally:
        for hook in hooks:
            hook.remove()
    got = tuple(logits.shape) if isinstance(logits, torch.Tensor) else type(logits).__name__
    if isinstance(got, str) or len(got) != 2 or got[0] != 2 or got[1] < dataset.classes:
        raise ValueError(
            f"the model returns {got} for a batch of 2; "
            f"it must return logits of shape (2, {dataset.classes}), one for each class"
        )
    return {layer for layer, count in rows.items() if count == len(batch)}

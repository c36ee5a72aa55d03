"""The server's side of a round: step on the mean gradient, and test the model."""

import math

import numpy as np
import torch
from torch.nn.functional import cross_entropy

from fl.data import Samples
from fl.dense import dense_logits, is_dense_stack
from fl.network import Network, Parameters, as_tensor
from fl.optimisers import Adam, Sgd

_TEST_BATCH_VALUES = 200_000  # 255 digits: their floats stay in the cache


class Server:
    """Holds the global model. Arrays that it hands out are never changed afterwards."""

    def __init__(self, network: Network, optimiser: Adam | Sgd, test: Samples) -> None:
        self._network, self._optimiser, self._test = network, optimiser, test
        self._parameters = dict(network.initial)
        self._memory = optimiser.start(network.size)

    def parameters(self) -> Parameters:
        """What the devices need for the next round."""
        return dict(self._parameters)

    def step(self, mean: np.ndarray, buffers: np.ndarray | None = None) -> None:
        """Step on the mean gradient, and adopt the devices' mean buffers if they are given."""
        gradient = _checked("the mean gradient", mean, self._parameters["weights"])
        if buffers is not None:
            own = self._parameters["buffers"]
            self._parameters["buffers"] = _checked("the mean of the buffers", buffers, own)
        change, self._memory = self._optimiser.step(gradient, self._memory)
        self._parameters["weights"] = self._parameters["weights"] - change

    def evaluate(self) -> tuple[float, float]:
        """Accuracy (0 to 1) and mean cross-entropy on the test samples."""
        self._network.load(self._parameters)
        model, labels = self._network.model.eval(), self._test.labels
        if is_dense_stack(model):
            logits = dense_logits(model, self._test.inputs)
        else:
            logits = _logits(model, self._test.inputs)
        # Classes first: a reduction along a short last axis does not vectorise.
        by_class = logits.T.contiguous()
        loss = cross_entropy(by_class[None], torch.from_numpy(labels)[None])
        return float(np.mean(by_class.numpy().argmax(0) == labels)), loss.item()

    def state(self) -> dict[str, np.ndarray]:
        """Everything that `restore` needs."""
        return self._parameters | {f"optimiser.{key}": value for key, value in self._memory.items()}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """Continue from the `state` of a server with the same model and optimiser."""
        if missing := sorted(self.state().keys() - state.keys()):
            raise ValueError(f"the saved state lacks {missing}; it is of another optimiser")
        new = {key: _checked(f"saved {key}", state[key], own) for key, own in self.state().items()}
        self._parameters = {key: new[key] for key in self._parameters}
        self._memory = {key: new[f"optimiser.{key}"] for key in self._memory}


@torch.no_grad()
def _logits(model: torch.nn.Module, inputs: np.ndarray) -> torch.Tensor:
    batch = max(1, _TEST_BATCH_VALUES // math.prod(inputs.shape[1:]))
    starts = range(0, len(inputs), batch)
    return torch.cat([model(as_tensor(inputs[at : at + batch])) for at in starts])


def _checked(name: str, values: np.ndarray, like: np.ndarray) -> np.ndarray:
    values = np.array(values, like.dtype)
    if values.shape != like.shape:
        raise ValueError(f"{name} has shape {values.shape}; this model needs {like.shape}")
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} holds NaN or infinity, so the model is left as it was; "
            "if training diverged, lower the learning rate"
        )
    return values

"""The server's side of a round: step on the mean gradient, and test the model."""

import numpy as np

from fl.data import Samples
from fl.losses import Metric
from fl.network import Network, Parameters
from fl.optimisers import Adam, Sgd
from fl.scores import Scores, score


class Server:
    """Holds the global model. Arrays that it hands out are never changed afterwards."""

    def __init__(
        self, network: Network, optimiser: Adam | Sgd, test: Samples, metric: Metric | None = None
    ) -> None:
        self._network, self._optimiser, self._test, self._metric = network, optimiser, test, metric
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

    def evaluate(self) -> Scores:
        """The model's figures on the test samples."""
        self._network.load(self._parameters)
        return score(self._network, self._test, self._metric)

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

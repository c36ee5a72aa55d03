"""The server's optimisers, on flat arrays.

They follow torch.optim's formulas. Using torch.optim itself would load torch's compiler, which
costs seconds and over 100 MB, and its state is not plain arrays.
"""

from dataclasses import dataclass

import numpy as np

State = dict[str, np.ndarray]


@dataclass(frozen=True)
class Adam:
    """Kingma and Ba's Adam; the defaults are the paper's."""

    rate: float = 0.01
    beta1: float = 0.9
    beta2: float = 0.999
    epsilon: float = 1e-8

    def start(self, size: int) -> State:
        """The state before the first step."""
        mean, square = np.zeros(size, np.float32), np.zeros(size, np.float32)
        return {"steps": np.zeros((), np.int64), "mean": mean, "square": square}

    def step(self, gradient: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        """What to subtract from the weights, and the next state."""
        steps = int(state["steps"]) + 1
        mean = self.beta1 * state["mean"] + (1 - self.beta1) * gradient
        square = self.beta2 * state["square"] + (1 - self.beta2) * np.square(gradient)
        spread = np.sqrt(square / (1 - self.beta2**steps)) + self.epsilon
        change = self.rate / (1 - self.beta1**steps) * mean / spread
        return change, {"steps": np.array(steps, np.int64), "mean": mean, "square": square}


@dataclass(frozen=True)
class Sgd:
    """Gradient descent with heavy-ball momentum."""

    rate: float
    momentum: float = 0.0

    def start(self, size: int) -> State:
        """The state before the first step."""
        return {"velocity": np.zeros(size, np.float32)}

    def step(self, gradient: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        """What to subtract from the weights, and the next state."""
        velocity = self.momentum * state["velocity"] + gradient
        return self.rate * velocity, {"velocity": velocity}

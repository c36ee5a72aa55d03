"""The devices' side of a round: draw a batch, and compute the gradient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import nn

from fl.batches import Batches
from fl.data import Samples
from fl.dense import dense_gradients, is_dense_stack
from fl.gradients import LocalTraining, local_gradient
from fl.losses import UsersLoss
from fl.network import Network, Parameters
from fl.seeds import seeded_globals, stream

# One pass holds at most this many devices, samples and gradient entries.
_PASS_DEVICES, _PASS_SAMPLES, _PASS_ENTRIES = 50, 1024, 1 << 20


@dataclass(frozen=True)
class Gradients:
    """One row for each device that was asked, in that order."""

    values: np.ndarray  # (devices, weights) float32
    batch_sizes: np.ndarray  # (devices,) samples, over all local steps
    losses: np.ndarray  # (devices,)
    buffers: np.ndarray  # (devices, buffers) float32, after the local steps


class Devices:
    """Computes for any of the devices, each bit for bit the same whichever others are asked."""

    def __init__(
        self,
        network: Network,
        samples: Samples,
        shards: Sequence[np.ndarray],
        training: LocalTraining,
        seed: int,
    ) -> None:
        self._network, self._samples, self._count = network, samples, len(shards)
        self._training, self._seed = training, seed
        self._batches = Batches(shards, training.batch, seed)
        self._slots = min(
            self._count,
            _PASS_DEVICES,
            _PASS_SAMPLES // self._batches.longest,
            _PASS_ENTRIES // network.size,
        )

    def compute(self, round: int, ids: Sequence[int], parameters: Parameters) -> Gradients:
        """The devices' gradients at the server's parameters. Rounds count from 1."""
        if strangers := [k for k in ids if not 0 <= k < self._count]:
            raise ValueError(f"no device {strangers[0]}; ids run from 0 to {self._count - 1}")
        asked, steps = np.array(ids, np.intp), self._training.steps
        sizes = self._batches.sizes(round, asked)
        batches = [self._batches.draw(round, step, asked, sizes) for step in range(steps)]
        result = Gradients(
            values=np.empty((len(ids), self._network.size), np.float32),
            batch_sizes=sizes * steps,
            losses=np.empty(len(ids)),
            buffers=np.tile(parameters["buffers"], (len(ids), 1)),
        )
        model, loss = self._network.model, self._network.loss
        plain = steps == 1 and not (self._training.micro_batch or isinstance(loss, UsersLoss))
        if plain and self._slots > 1 and is_dense_stack(model):
            self._network.load(parameters)
            self._compute_together(model, asked, batches[0], result)
        else:
            for row, device in enumerate(ids):
                self._network.load(parameters)
                own = [self._samples.take(batch[row, : sizes[row]]) for batch in batches]
                with seeded_globals(stream(self._seed, "dropout", round, device)):
                    result.losses[row] = local_gradient(
                        self._network, own, self._training, out=result.values[row]
                    )
                result.buffers[row] = self._network.buffers()
        return result

    def _compute_together(
        self, model: nn.Sequential, ids: np.ndarray, batches: np.ndarray, out: Gradients
    ) -> None:
        """Every pass has one shape and device k has slot k mod slots, so rounding repeats."""
        loss = self._network.loss
        assert not isinstance(loss, UsersLoss)
        passes, slots = np.divmod(ids, self._slots)
        for number in np.unique(passes):
            rows = np.flatnonzero(passes == number)
            indices = np.zeros((self._slots, batches.shape[1]), np.intp)
            sizes = np.zeros(self._slots, np.intp)
            indices[slots[rows]], sizes[slots[rows]] = batches[rows], out.batch_sizes[rows]
            in_place = np.array_equal(rows - rows[0], slots[rows]) and len(rows) == self._slots
            if in_place:
                values = out.values[rows[0] : rows[-1] + 1]
            else:
                values = np.empty((self._slots, self._network.size), np.float32)
            losses = dense_gradients(model, loss, self._samples.take(indices), sizes, values)
            out.losses[rows] = losses[slots[rows]]
            if not in_place:
                out.values[rows] = values[slots[rows]]

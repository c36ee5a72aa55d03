"""The devices' side of a round: draw each device's batch, and compute its gradient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import nn

from fl.data import Samples
from fl.dense import dense_gradients, is_dense_stack
from fl.gradients import LocalTraining, local_gradient
from fl.losses import UsersLoss
from fl.network import Network, Parameters
from fl.seeds import seeded_globals, stream

_LONGEST_SHARED_DRAW = 64  # in a longer batch some sample would nearly always repeat
# One pass holds at most this many devices, samples and gradient entries.
_PASS_DEVICES, _PASS_SAMPLES, _PASS_ENTRIES = 50, 1024, 1 << 20


class Batches:
    """Uniform draws without replacement. A device's do not depend on which others are asked."""

    def __init__(self, shards: Sequence[np.ndarray], sizes: tuple[int, int], seed: int) -> None:
        self._sizes, self._seed = sizes, seed
        self._held = np.array([len(shard) for shard in shards])
        self._starts = np.cumsum(self._held) - self._held
        self._samples = np.concatenate(shards)
        self.longest = min(sizes[1], int(self._held.max()))

    def sizes(self, round: int, ids: np.ndarray) -> np.ndarray:
        """The devices' batch sizes in this round: at most all that each holds."""
        smallest, largest = self._sizes
        rng = stream(self._seed, "batch size", round)
        return np.minimum(rng.integers(smallest, largest + 1, len(self._held)), self._held)[ids]

    def draw(self, round: int, step: int, ids: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Sample indices, (devices, longest), of which each device's first `sizes` count."""
        held, columns = self._held[ids], np.arange(self.longest)
        if self.longest > _LONGEST_SHARED_DRAW:
            places = np.zeros((len(ids), self.longest), np.intp)
        else:
            # A generator for each device would cost more than its gradient does.
            rng = stream(self._seed, "batch", round, step)
            places = (rng.random((len(self._held), self.longest))[ids] * held[:, None]).astype(int)
        ordered = np.sort(np.where(columns < sizes[:, None], places, -1 - columns))
        repeats = (np.diff(ordered) == 0).any(axis=1) | (self.longest > _LONGEST_SHARED_DRAW)
        for row in np.flatnonzero(repeats):
            rng = stream(self._seed, "batch", round, step, ids[row])
            places[row, : sizes[row]] = rng.choice(held[row], sizes[row], replace=False)
        return self._samples[self._starts[ids, None] + places]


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

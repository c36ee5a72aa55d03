"""The devices' side of a round: draw a batch, compute the gradient, sparsify it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import nn

from fl.data import Samples
from fl.gradients import dense_gradients, is_dense_stack, local_gradient
from fl.network import Network, Parameters
from fl.seeds import seeded_globals, stream
from fl.sparsify import TopK

# One pass holds at most this many devices, samples and gradient entries.
_PASS_DEVICES, _PASS_SAMPLES, _PASS_ENTRIES = 25, 1024, 1 << 20


@dataclass(frozen=True)
class LocalTraining:
    """What a device does in a round."""

    batch: tuple[int, int] = (1, 1)  # the size is uniform on this range, anew in each round
    steps: int = 1
    rate: float = 0.01  # of the SGD steps between a round's batches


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
        top_k: TopK | None = None,
    ) -> None:
        self._network, self._samples, self._shards = network, samples, shards
        self._training, self._seed, self._top_k = training, seed, top_k
        self._longest = min(training.batch[1], max(map(len, shards)))
        self._slots = min(
            _PASS_DEVICES, _PASS_SAMPLES // self._longest, _PASS_ENTRIES // network.size
        )

    def compute(self, round: int, ids: Sequence[int], parameters: Parameters) -> Gradients:
        """The devices' gradients at the server's parameters. Rounds count from 1."""
        if strangers := [k for k in ids if not 0 <= k < len(self._shards)]:
            raise ValueError(f"no device {strangers[0]}; ids run from 0 to {len(self._shards) - 1}")
        batches = [self._draw_batches(round, device) for device in ids]
        result = Gradients(
            values=np.empty((len(ids), self._network.size), np.float32),
            batch_sizes=np.array([sum(map(len, own)) for own in batches], np.int64),
            losses=np.empty(len(ids)),
            buffers=np.tile(parameters["buffers"], (len(ids), 1)),
        )
        model = self._network.model
        if self._training.steps == 1 and self._slots > 1 and is_dense_stack(model):
            self._network.load(parameters)
            self._compute_together(model, ids, [own[0] for own in batches], result)
        else:
            for row, device in enumerate(ids):
                self._network.load(parameters)
                with seeded_globals(stream(self._seed, "dropout", round, device)):
                    result.losses[row] = local_gradient(
                        self._network,
                        [self._samples.take(batch) for batch in batches[row]],
                        self._training.rate,
                        out=result.values[row],
                    )
                result.buffers[row] = self._network.buffers()
        if self._top_k:
            for device, gradient in zip(ids, result.values, strict=True):
                self._top_k.apply(int(device), gradient)
        return result

    def state(self, ids: Iterable[int]) -> dict[str, np.ndarray]:
        """What these devices carry from round to round: their error feedback, if any."""
        return self._top_k.state(ids) if self._top_k else {}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """Continue from `state`."""
        if self._top_k:
            self._top_k.restore(state)

    def _draw_batches(self, round: int, device: int) -> list[np.ndarray]:
        """The sample indices of each local step. A batch is at most all that the device holds."""
        rng, shard = stream(self._seed, "batch", round, device), self._shards[device]
        smallest, largest = self._training.batch
        size = min(int(rng.integers(smallest, largest + 1)), len(shard))
        return [
            shard[rng.choice(len(shard), size, replace=False)] for _ in range(self._training.steps)
        ]

    def _compute_together(
        self, model: nn.Sequential, ids: Sequence[int], batches: list[np.ndarray], out: Gradients
    ) -> None:
        """Every pass has one shape and device k has slot k mod slots, so rounding repeats."""
        passes: dict[int, list[int]] = {}
        for row, device in enumerate(ids):
            passes.setdefault(device // self._slots, []).append(row)
        values = np.empty((self._slots, self._network.size), np.float32)
        for rows in passes.values():
            slots = [ids[row] % self._slots for row in rows]
            indices = np.zeros((self._slots, self._longest), np.intp)
            sizes = np.zeros(self._slots, np.intp)
            for row, slot in zip(rows, slots, strict=True):
                sizes[slot] = len(batches[row])
                indices[slot, : sizes[slot]] = batches[row]
            losses = dense_gradients(model, self._samples.take(indices), sizes, values)
            for row, slot in zip(rows, slots, strict=True):
                out.values[row], out.losses[row] = values[slot], losses[slot]

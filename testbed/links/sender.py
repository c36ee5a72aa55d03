"""The devices' side of every link: from a round's request to each frame's symbols."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dsp import payload
from testbed.config import Config
from testbed.net.messages import Arrays, Compute, Ready
from testbed.setup.framing import Framing

if TYPE_CHECKING:
    from testbed.setup.task import Task


class Sender:
    """Hosts some devices. Without a task they send the gradients that they are handed."""

    def __init__(self, config: Config, devices: Sequence[int], task: "Task | None") -> None:
        self.framing = Framing(config, devices)
        self._hosted = list(devices)
        self._learners = task.devices(self.framing.capacity) if task else None
        self._forget()

    def compute(self, request: Compute) -> Ready:
        """Get the round's gradients, and say what the control plane carries about them."""
        self._forget()  # first, or two rounds' gradients would be in memory at once
        count = len(request.devices)
        if self._learners is None:
            assert request.gradients is not None
            self._gradients = request.gradients
            batch_sizes, losses = np.zeros(count, int), np.zeros(count)
            buffers = np.zeros((count, 0), np.float32)
        else:
            found = self._learners.compute(request.round, request.devices, request.parameters)
            self._gradients = found.values
            batch_sizes, losses, buffers = found.batch_sizes, found.losses, found.buffers
        pieces = self.framing.pieces(self._gradients.shape[1])
        self._norms = np.stack(
            [payload.norms(self._gradients[:, at : at + n]) for at, n in pieces], axis=1
        )
        self._rows = {device: row for row, device in enumerate(request.devices)}
        fit = np.isfinite(np.column_stack([self._norms, losses, buffers])).all(axis=1)
        asked = np.array(request.devices)
        return Ready(
            ticket=request.ticket,
            devices=asked[fit].tolist(),
            norms=self._norms[fit],
            batch_sizes=batch_sizes[fit].tolist(),
            losses=losses[fit].tolist(),
            buffers=buffers[fit],
            not_finite=asked[~fit].tolist(),
        )

    def truth(self, start: int, entries: int, devices: Sequence[int]) -> np.ndarray:
        """(devices, entries): one frame's piece of these devices' gradients."""
        rows = [self._rows[device] for device in devices]
        piece = self._gradients[:, start : start + entries]
        return piece if rows == list(range(len(piece))) else piece[rows]

    def grids(self, start: int, entries: int, devices: Sequence[int]) -> np.ndarray:
        """(devices, data symbols, used subcarriers): what they send in that frame."""
        used = self.framing.format.ofdm.used
        if not entries:
            return np.zeros((len(devices), 0, used), np.float32)
        rows = [self._rows[device] for device in devices]
        norms = self._norms[rows, start // self.framing.capacity]
        unit = payload.normalise(self.truth(start, entries, devices), norms)
        return payload.to_grid(self.framing.scrambling(entries, devices).apply(unit), used)

    def state(self) -> Arrays:
        """What the devices carry from round to round."""
        return self._learners.state(self._hosted) if self._learners else {}

    def restore(self, state: Arrays) -> None:
        """Go on from `state`."""
        if self._learners:
            self._learners.restore(state)

    def _forget(self) -> None:
        self._gradients = np.empty((0, 0), np.float32)
        self._norms = np.empty((0, 0))
        self._rows = {}

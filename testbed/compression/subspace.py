"""`compression: subspace`: each weight matrix in low-rank subspaces that follow the mean update.

It is linear, so the air can add the devices' vectors, and their length does not grow with the
devices. The server broadcasts the subspaces, the emphasis on quiet rows and columns, and the gains.
"""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from dsp import factors
from dsp.subspace import Bases, Coordinates
from receivers.side import Layer
from testbed.compression.compression import Compression, ErrorFeedback
from testbed.config import Config
from testbed.errors import InputError
from testbed.schemes.scheme import AnnouncingDevice

# Of what the subspaces missed. All of it would let the differences between the devices grow, which
# cancel in the mean and only use up their power.
_USUAL_FEEDBACK = 0.9


class Subspace(Compression):
    """rank: of each matrix's two subspaces.
    error_feedback: the share of what they missed that joins the next update.
    """

    broadcast: dict[str, np.ndarray]

    def __init__(
        self,
        rank: Annotated[int, Field(ge=1, le=4096)] = 12,
        error_feedback: ErrorFeedback = None,
    ) -> None:
        self._rank, self.error_feedback = rank, error_feedback

    def attach(self, config: Config, size: int, layers: Sequence[Layer]) -> None:
        self._coordinates = Coordinates.of(size, [(t.start, t.shape) for t in layers], self._rank)
        if not (tensors := self._coordinates.tensors).matrices:
            raise InputError(
                f"compression is subspace, but the update has no weight matrix that a rank of "
                f"{self._rank} would shorten; lower compression_options.rank or, for an update "
                "that is one flat vector, use compression: projection"
            )
        if self.error_feedback is None:
            self.error_feedback = _USUAL_FEEDBACK
        drawn = self.shared_rng().standard_normal((tensors.lines, self._rank), np.float32)
        directions = [np.linalg.qr(part)[0] for pair in tensors.by_matrix(drawn) for part in pair]
        self._sketch = np.zeros((tensors.lines, 2 * self._rank), np.float32)
        self._line_powers: np.ndarray | None = None
        self._energies: np.ndarray | None = None
        self.broadcast = {
            "directions": np.concatenate(directions),
            "raised": np.zeros(tensors.lines, np.int8),
            "gains": np.ones(len(self._coordinates.piece_lengths), np.float32),
        }

    def compress(self, update: np.ndarray, device: AnnouncingDevice) -> np.ndarray:
        return self._coordinates.project(update, self._bases()) * self._gains()

    def expand(self, mean: np.ndarray, round: int) -> np.ndarray:
        return self._coordinates.expand(mean / self._gains(), self._bases(), self.size)

    def adapt(self, mean: np.ndarray, update: np.ndarray, round: int) -> None:
        coordinates, values = self._coordinates, mean / self._gains()
        latest = factors.line_powers(update, coordinates.tensors)
        self._line_powers = factors.usual(self._line_powers, latest)
        energies = coordinates.piece_energies(values)
        self._energies = factors.usual(self._energies, energies / (energies.sum() or 1))
        self.broadcast = {
            "directions": coordinates.follow(values, self._bases(), self._sketch),
            "raised": factors.emphasis(self._line_powers),
            "gains": coordinates.piece_gains(self._energies),
        }

    def _bases(self) -> list[Bases]:
        return self._coordinates.bases(self.broadcast["directions"], self.broadcast["raised"])

    def _gains(self) -> np.ndarray:
        return np.repeat(self.broadcast["gains"], self._coordinates.piece_lengths)

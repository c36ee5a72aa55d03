"""`compression: projection`: the analog scheme (A-DSGD) of Amiri and Gündüz, arXiv 1901.00844.

A device keeps the largest entries of its update, and multiplies them by a random matrix that all
share. The server recovers the mean of those sparse vectors by approximate message passing (AMP).
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import Field

from dsp.seeds import stream
from dsp.sparse import RandomProjection, amp, keep_largest
from receivers.side import Layer
from testbed.compression.compression import Compression, ErrorFeedback
from testbed.config import Config
from testbed.schemes.scheme import AnnouncingDevice

Share = Annotated[float, Field(gt=0, le=1)]


class Projection(Compression):
    """ratio: the values that are sent, over the update's entries.
    sparsity: the entries that a device keeps, over the values that it sends.
    iterations: of AMP.
    error_feedback: the share of the dropped entries that joins the next update.
    """

    def __init__(
        self,
        ratio: Share = 0.25,
        sparsity: Share = 0.5,
        iterations: Annotated[int, Field(ge=1, le=1000)] = 25,
        error_feedback: ErrorFeedback = None,
    ) -> None:
        self._ratio, self._sparsity, self._iterations = ratio, sparsity, iterations
        self.error_feedback = error_feedback

    def attach(self, config: Config, size: int, layers: Sequence[Layer]) -> None:
        length = max(1, math.ceil(round(self._ratio * size, 6)))
        self._kept = max(1, math.floor(round(self._sparsity * length, 6)))
        self._matrix = _shared_matrix(config.seed, length, size)

    def memory_bytes(self, config: Config, size: int) -> tuple[float, float]:
        return 48 * size, super().memory_bytes(config, size)[1]  # the matrix, and AMP's vectors

    def compress(self, update: np.ndarray, device: AnnouncingDevice) -> np.ndarray:
        return self._matrix.forward(keep_largest(update, self._kept))

    def expand(self, mean: np.ndarray, round: int) -> np.ndarray:
        return amp(mean, self._matrix, self._iterations)

    def carried(self, update: np.ndarray, vector: np.ndarray, round: int) -> np.ndarray:
        """The entries that it kept, by the share of their projection that arrived."""
        kept = keep_largest(update, self._kept)
        whole = self._matrix.forward(kept).astype(np.float64)
        return kept * np.float32(whole @ vector / (whole @ whole or 1))


@lru_cache(maxsize=1)
def _shared_matrix(seed: int, rows: int, columns: int) -> RandomProjection:
    return RandomProjection.draw(rows, columns, stream(seed, "projection"))

"""Top-k sparsification with error feedback."""

import math
from collections.abc import Iterable, Sequence

import numpy as np


def keep_largest(gradient: np.ndarray, share: float, block: int) -> None:
    """Zero, in place, all but the ⌈share · n⌉ largest magnitudes in each block of n entries.

    Block by block, because each block is one frame and every frame has to be sparse.
    """
    for start in range(0, len(gradient), block):
        piece = gradient[start : start + block]
        dropped = len(piece) - max(1, math.ceil(round(share * len(piece), 6)))
        if dropped:
            # A threshold, with ties settled by position: argpartition's ties depend on the CPU.
            magnitudes = np.abs(piece)
            threshold = np.partition(magnitudes, dropped - 1)[dropped - 1]
            below = magnitudes < threshold
            ties = np.flatnonzero(magnitudes == threshold)[: dropped - np.count_nonzero(below)]
            piece[below] = piece[ties] = 0


class TopK:
    """Sparsifies devices' gradients. With feedback, what is dropped joins the next gradient."""

    def __init__(self, share: float, block: int, *, feedback: bool) -> None:
        if not 0 < share <= 1 or block < 1:
            raise ValueError(f"share is {share} and block {block}; need 0 < share ≤ 1, block ≥ 1")
        self._share, self._block, self._feedback = share, block, feedback
        self._residuals: dict[int, np.ndarray] = {}

    def apply(self, device: int, gradient: np.ndarray, cuts: Sequence[int] = ()) -> None:
        """Replace the device's gradient by what it sends. A new frame begins at each of `cuts`."""
        if not np.isfinite(gradient).all():
            return  # it will be refused as it is, and must not spoil the later rounds
        if device in self._residuals:
            gradient += self._residuals[device]
        whole = gradient.copy() if self._feedback else None
        for piece in np.split(gradient, cuts):
            keep_largest(piece, self._share, self._block)
        if whole is not None:
            self._residuals[device] = np.subtract(whole, gradient, out=whole)

    def put_back(self, device: int, sent: np.ndarray, lost: Iterable[slice]) -> None:
        """Add the `lost` parts of what the device kept for sending to its residual."""
        residual = self._residuals[device] = self._residuals[device].copy()
        for part in lost:
            residual[part] += sent[part]

    def state(self, devices: Iterable[int]) -> dict[str, np.ndarray]:
        """The residuals of those of the devices that have one. They are never changed in place."""
        return {f"residual.{k}": self._residuals[k] for k in devices if k in self._residuals}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """Take over the residuals in `state`; other keys are ignored."""
        for key, residual in state.items():
            if key.startswith("residual."):
                self._residuals[int(key.removeprefix("residual."))] = residual.astype(np.float32)

"""Keep the devices' mean values from feeding back, where no sign flips hide them.

A permutation leaves the mean of a device's symbols on every resource. A channel of few taps looks
much the same on all of them, so the error in one device's mean does not average out at another
device, as other interference does: it moves all its entries together. A prior that expects flat
rows believes that, and with many devices for each antenna the errors then grow from pass to pass.
"""

import numpy as np

_MAX_GAIN = 1.5  # with which a pattern of the devices' means may show in their observations


class Offsets:
    """Finds the patterns of means that the channel amplifies. h is tiled as in `channel`."""

    def __init__(self, h: np.ndarray) -> None:
        tiles, devices, *rest = h.shape
        columns = h.swapaxes(0, 1).reshape(devices, -1)
        columns = columns / np.linalg.norm(columns, axis=1, keepdims=True)
        gains, patterns = np.linalg.eigh(columns @ columns.T)
        strong = gains > _MAX_GAIN
        self._shape = (tiles, 1, *rest)
        self._basis = (patterns[:, strong] / np.sqrt(gains[strong])).T @ columns  # orthonormal
        self._excess = 1 - _MAX_GAIN / gains[strong]

    def damp(self, residual: np.ndarray) -> None:
        """Turn those patterns down in y − Hm, (tiles, symbols, dimensions, LANES), in place."""
        found = self._basis @ residual.mean(axis=1).ravel()
        residual -= ((self._excess * found) @ self._basis).reshape(self._shape)

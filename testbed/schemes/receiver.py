"""The part that `receiver` names, as `Separate` calls it: built in or the user's, alike."""

import numpy as np

from receivers.side import Recovery, SideInfo
from testbed.config import Config
from testbed.errors import InputError, RunError

_ARGUMENTS = ("y", "h", "noise_var", "side")


class LoadedReceiver:
    """Calls the receiver by position, and checks what it returns."""

    def __init__(self, config: Config) -> None:
        self.part = config.part("receiver")
        self._takes_side = self.part.accepts(*_ARGUMENTS)
        if not (self._takes_side or self.part.accepts(*_ARGUMENTS[:3])):
            raise InputError(f"{self.part.misfit(_ARGUMENTS)}, of which `side` may be left out")

    def warm_up(self) -> None:
        """Compile or load its kernel now, and not in the first round."""
        if self.part.declared("compiled") and not self._takes_side:
            one = np.ones((1, 1, 1), np.complex64)
            self.part.target(one, one, 1.0)

    def __call__(self, y: np.ndarray, h: np.ndarray, noise_var: float, side: SideInfo) -> Recovery:
        with self.part.blamed():
            result = self.part.target(y, h, noise_var, *[side] * self._takes_side)
        found = result if isinstance(result, Recovery) else Recovery(result)
        shape = (*y.shape[:2], h.shape[2])
        x = self._checked(found.x, "symbols", shape, "symbols, subcarriers, devices")
        mean, error = found.mean, found.error
        if mean is not None:
            mean = self._checked(mean, "mean", (side.entries,), "entries,")
        if error is not None:
            error = self._checked(error, "error", shape[2:], "devices,")
        return Recovery(x, mean, error)

    def _checked(self, values: object, what: str, shape: tuple[int, ...], axes: str) -> np.ndarray:
        array, name = np.asarray(values), self.part.name
        if array.shape != shape or array.dtype.kind not in "fiu":
            raise InputError(
                f"the receiver {name} returned {array.dtype} of shape {array.shape} as its {what}; "
                f"it must return real ({axes}), here {shape}"
            )
        if not np.isfinite(array).all():
            raise RunError(
                f"the receiver {name} returned NaN or infinite values as its {what}, which would "
                "ruin the model; look for a division by zero in it"
            )
        return array

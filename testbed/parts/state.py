"""What a part carries from round to round, and whether a checkpoint holds all of it."""

import inspect
import numbers
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from testbed.errors import InputError, warn
from testbed.parts.part import Part

Arrays = dict[str, np.ndarray]

_KEPT = (np.float32, np.complex64, np.int32, np.int8, np.uint8)  # the rest is widened
_NUMERIC = (np.ndarray, np.generic, numbers.Complex)
_DATA = (*_NUMERIC, list, dict, set, deque, np.random.Generator)


def storable(arrays: Mapping[str, Any], owner: str, what: str) -> Arrays:
    """Named arrays that a message, a checkpoint and a recording can all hold."""
    found = {}
    for name, value in arrays.items():
        array = np.asarray(value)
        if array.dtype.kind not in "cfiub" or not np.isfinite(array).all():
            raise InputError(
                f"{owner} put {value!r:.100} in {what}[{name!r}]; it holds finite numbers and "
                "arrays of them"
            )
        wide = {"c": np.complex128, "f": np.float64}.get(array.dtype.kind, np.int64)
        found[str(name)] = array if array.dtype in _KEPT else array.astype(wide, copy=False)
    return found


def state_of(part: Part) -> Arrays:
    """A copy of what its `state()` gives or, without one, of its numeric attributes."""
    if hasattr(part.target, "state"):
        with part.blamed():
            own = storable(part.target.state(), f"{part.key} {part.name}", "its state")
    else:
        attributes = getattr(part.target, "__dict__", {}).items()
        own = {name: np.asarray(value) for name, value in attributes if isinstance(value, _NUMERIC)}
    return {name: value.copy() for name, value in own.items() if value.dtype.kind in "cfiub"}


def restore_part(part: Part, state: Arrays) -> "list[UnsavedState]":
    """Go on from what `state_of` gave. Returns a watch on it, unless it saved state of its own."""
    if hasattr(part.target, "state"):
        with part.blamed(InputError):
            part.target.restore(state)
        if state:
            return []
    for name, value in state.items():
        setattr(part.target, name, value if value.ndim else value.item())
    return [UnsavedState(part.title, part.target, "write `state` and `restore`", state)]


class UnsavedState:
    """Warns, in a resumed run, if a part changes data that the checkpoint does not hold.

    It looks at the attributes of `target` and at the variables around a function, but for `saved`.
    """

    def __init__(self, title: str, target: Any, remedy: str, saved: Mapping[str, Any] = {}) -> None:
        self._title, self._target, self._remedy, self._saved = title, target, remedy, set(saved)
        self._before = self._contents()

    def check(self) -> None:
        """Call this after the part has been called."""
        now = self._contents()
        if changed := [name for name in now if now[name] != self._before.get(name)]:
            warn(
                f"{self._title}, which keeps {', '.join(changed)} from round to round. The "
                "checkpoint does not hold that, so this resumed run may differ from an unbroken "
                f"one; {self._remedy}"
            )

    def _contents(self) -> dict[str, bytes]:
        import cloudpickle

        variables = dict(getattr(self._target, "__dict__", {}))
        if inspect.isfunction(self._target):
            around = inspect.getclosurevars(self._target)
            variables |= {**around.globals, **around.nonlocals}
        found = {}
        for name, value in variables.items():
            if isinstance(value, _DATA) and name not in self._saved:
                try:
                    found[name] = cloudpickle.dumps(value)  # only compared, and never loaded
                except Exception:
                    continue
        return found

"""Time-outs that do not run while the process is suspended."""

import time

STEP_S = 0.5
"""Wait no longer than this between two looks at a `Patience`."""

_LONGEST_STEP_S = 2 * STEP_S


class Patience:
    """So many seconds of waiting, counted only while this process is awake to wait.

    After Ctrl-Z or a laptop's sleep the clock has moved on, though the others had no chance to
    answer. So a long gap between two looks counts as one step, and never as the last.
    """

    def __init__(self, seconds: float) -> None:
        self._left_s, self._looked_s = seconds, time.monotonic()

    def step_s(self, longest_s: float = STEP_S) -> float:
        """How long to wait before the next look. 0 once the patience has run out."""
        now_s = time.monotonic()
        if now_s - self._looked_s <= _LONGEST_STEP_S:
            self._left_s -= now_s - self._looked_s
        elif self._left_s > STEP_S:
            self._left_s -= STEP_S
        self._looked_s = now_s
        return max(0.0, min(self._left_s, longest_s))

    @property
    def over(self) -> bool:
        """Whether it has run out."""
        return not self.step_s()

"""What a streaming radio can report. A run outlives most of these by leaving a device out."""

from testbed.errors import RunError


class Late(RunError):
    """A burst was offered after its first sample had been handed to the radio."""


class RadioLost(RunError):
    """The radio does not answer."""


class Slipped(RadioLost):
    """The radio answers, but has lost samples: its count no longer means what it did."""


class StreamFailed(RunError):
    """An exception has ended a radio's thread. Unlike the others, this ends the run."""

"""What a radio can report. A run outlives most of these by leaving a device out."""

from testbed.errors import AirgradError, InputError, RunError


class RadioError(AirgradError):
    """Keeps the problem and its remedy apart, because the doctor shows each on its own line."""

    def __init__(self, problem: str, remedy: str = "") -> None:
        super().__init__(f"{problem}; {remedy}" if remedy else problem)
        self.problem, self.remedy = problem, remedy


class SettingRefused(RadioError, InputError):
    """The radio cannot do what the configuration asks of it."""


class RadioFault(RadioError, RunError):
    """The radio, or the software through which it is reached, does not work as it should."""


class Late(RadioFault):
    """A burst was offered after its first sample had been handed to the radio."""


class RadioLost(RadioFault):
    """The radio does not answer."""


class Slipped(RadioLost):
    """The radio answers, but has lost samples: its count no longer means what it did."""


class StreamFailed(RadioFault):
    """An exception has ended a radio's thread. Unlike the others, this ends the run."""

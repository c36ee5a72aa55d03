"""The one family of errors that the command line reports without a traceback."""


class AirgradError(Exception):
    """An error whose message gives the value, the rule and the remedy."""

    exit_status = 1


class InputError(AirgradError, ValueError):
    """A configuration, a file or an argument is wrong."""

    exit_status = 2


class RunError(AirgradError, RuntimeError):
    """Something failed while the experiment was running."""

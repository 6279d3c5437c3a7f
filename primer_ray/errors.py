"""The failures that are reported in one message, without a traceback."""


class InputError(ValueError):
    """The user's input is at fault. The message names the file, the place, the cause and the remedy."""


class RunError(RuntimeError):
    """A run cannot go on, for a known cause other than its input."""

"""The errors that the command line reports without a traceback."""


class InputError(ValueError):
    """Bad input. The message is one or two plain lines: the cause, then the remedy."""

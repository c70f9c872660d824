"""One writer to a chain."""


class SupersededError(Exception):
    """Another task has taken over this one's work, so it may write no more."""

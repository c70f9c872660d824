"""The errors that the command line reports without a traceback."""

from __future__ import annotations

import difflib
import errno
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Literal

from tvsweep._core.text import printable

PluginKind = Literal["models", "metrics", "operators"]


class InputError(ValueError):
    """Bad input. The message is one or two plain lines: the cause, then the remedy."""


class TooLargeError(InputError):
    """An image is over the limit of pixels, or its solve over the machine's memory."""

    @property
    def cause(self) -> str:
        """The message without its remedy."""
        return str(self).partition("\n")[0]


class UnknownNameError(InputError):
    """A model, metric or operator is unknown, perhaps for want of its plug-in file."""

    def __init__(self, message: str, kind: PluginKind = "models", name: str = "") -> None:
        remedy = "\nIf it is defined in a file of your own, add --plugin FILE."
        super().__init__(message + remedy if name else message)
        self.kind, self.name = kind, name


class ImageWarning(UserWarning):
    """An image was read, but not all of it, or perhaps not at the scale that was meant."""


def nearest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The known word that `word` is most probably a misspelling of."""
    matches = difflib.get_close_matches(word.lower()[:100], list(known), n=1, cutoff=cutoff)
    return matches[0] if matches else None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence naming the nearest known word, or the choices when none is near."""
    words = sorted(known)
    match = nearest(word, words)
    return f"Did you mean {match}?" if match else choices(words)


def choices(known: Iterable[str]) -> str:
    """A sentence that lists them: the shortest, and a count of the rest, where they are many."""
    words = sorted(known, key=len)
    fitting = sum(end <= 300 for end in accumulate(len(word) + 2 for word in words))
    rest = f", and {len(words) - fitting} more" if fitting < len(words) else ""
    return f"Choose from: {', '.join(sorted(words[:fitting]))}{rest}."


def one_line(cause: object, limit: int = 200) -> str:
    """Shorten another library's message, or a user's value, to fit in one of our messages."""
    text = " ".join(str(cause).split()) or type(cause).__name__
    return text if len(text) <= limit else text[: limit - 1] + "…"


def clause(cause: object, limit: int = 200) -> str:
    """Shorten as `one_line` does, and drop the full stop, for a sentence of ours to end."""
    return one_line(cause, limit).rstrip(".")


def too_many_values(what: str, max_values: int) -> InputError:
    """The refusal of one key that takes too many values."""
    return InputError(
        f"{one_line(what, 60)} is over the limit of {max_values:,} values for one key.\n"
        "Take fewer, or raise it with limits.values=N."
    )


def describe_error(error: BaseException) -> str:
    """An unexpected error's type and message, in one line."""
    return f"{type(error).__name__}: {one_line(error, 500)}"


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


class DamagedError(OSError):
    """Stored bytes are missing, or fail their checksum."""


class AbandonedError(Exception):
    """The run that sent this task no longer holds the store's lock."""


class SupersededError(Exception):
    """Another task has taken over this one's work, so it may write no more."""

    def __str__(self) -> str:
        return "Another task has taken over this chain."


@contextmanager
def prefix_errors(label: str) -> Iterator[None]:
    """Put `label` in front of the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{printable(label)}: {error}") from error.__cause__

"""Command-line overrides, in Hydra's grammar."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path

from tvsweep._config.files import exists, find_path
from tvsweep._core.errors import InputError, one_line
from tvsweep._core.values import Alternatives, Written, parse_scalar

_KEY = r"hydra/[\w./]+|[^\W\d][\w.-]*"
_OVERRIDE = re.compile(rf"\+{{0,2}}({_KEY})\s*=(.*)|(~(?:{_KEY}))(=.*)?", re.DOTALL)
_ONE_WORD = re.compile(r"[\w.:/@+*-]*")
_FILE_KEYS = re.compile(
    r"(model|degrade)\..*(blur|kernel|spectrum)|cluster\.(sched|tls).*|.*tv_weight"
)
_FILE_NAME = re.compile(r".*\.(png|tiff?|jpe?g|p[bgpn]m|bmp|webp|gif|npy|mat)", re.IGNORECASE)
_MAY_NAME_A_FILE = re.compile(r"\+*(\w+\..*|images?|references?|tv[_-]weight)=")


def split_arguments(words: Iterable[str]) -> tuple[list[str], list[str]]:
    """Tell images from overrides: a path may hold `=` or begin with `~` too."""
    images: list[str] = []
    overrides: list[str] = []
    for word in words:
        mistyped_file = _FILE_NAME.fullmatch(word) and not _MAY_NAME_A_FILE.match(word)
        is_override = _OVERRIDE.fullmatch(word) and not exists(word) and not mistyped_file
        (overrides if is_override else images).append(word)
    return images, overrides


def split_override(override: str) -> tuple[str, str]:
    """The key, which begins with `~` if it is to be deleted, and the text of the value."""
    match = _OVERRIDE.fullmatch(str(override).strip())
    if match is None:
        raise InputError(
            f"{one_line(override, 60)} is not an override.\nWrite key=value, such as model=rof."
        )
    return match[1] or match[3], (match[2] or match[4] or "").strip()


def parse_value(key: str, text: str, max_values: int) -> object:
    """A scalar, a list, Alternatives, an Interval or a Pattern."""
    if key == "tune.test" and parse_scalar(text) is not None:  # globs, which the grammar lacks
        listed = text[1:-1] if re.fullmatch(r"\[[^\[\]]*\]", text) else text
        return [glob.strip(" '\"") for glob in listed.split(",") if glob]
    # A file's name never meets the grammar, which fails on accents and punctuation.
    if _FILE_KEYS.fullmatch(key) and text and exists(find_path(text, Path())):
        return text
    if _ONE_WORD.fullmatch(text):  # the common case, without the cost of importing Hydra
        return parse_scalar(text)
    from tvsweep._config.hydra_api import parsed

    try:
        value = parsed(key, text, max_values)
    except SyntaxError as error:
        value = _beyond_the_grammar(key, text, error)
    if isinstance(value, list):
        value = value if isinstance(value, Alternatives) else Written(value)
        value.text = text
    return value


def _beyond_the_grammar(key: str, text: str, error: SyntaxError) -> object:
    """Parse a value that Hydra's grammar lacks: a file name, free text, or words beyond ASCII."""
    words = text.split(",")
    if _FILE_KEYS.fullmatch(key) and not text.startswith("["):
        swept = all(exists(word) or word == "null" for word in words)
        return Alternatives(None if word == "null" else word for word in words) if swept else text
    if key.startswith("tracking."):
        return text
    if all(map(_ONE_WORD.fullmatch, words)):
        return Alternatives(map(parse_scalar, words))
    raise InputError(
        f"{key}={one_line(text, 60)} cannot be parsed ({one_line(error, 80)}).\n"
        "Write a value, a list [a,b], a sweep a,b or range(start,stop,step), in shell quotes."
    ) from None

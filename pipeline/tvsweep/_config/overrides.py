"""Command-line overrides, in Hydra's grammar."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tvsweep._config.paths import exists, find_path
from tvsweep._errors import InputError, one_line
from tvsweep._values import Sweep, Written, parse_scalar

_OVERRIDE = re.compile(r"\+{0,2}([^\W\d][\w.-]*)\s*=(.*)", re.DOTALL)
_ONE_WORD = re.compile(r"[\w.:/@+*-]*")
_FILE_KEYS = re.compile(r"(model|degrade)\..*(blur|kernel|spectrum)|cluster\.(sched|tls).*")
_FILE_NAME = re.compile(r".*\.(png|tiff?|jpe?g|p[bgpn]m|bmp|webp|gif|npy|mat)", re.IGNORECASE)


@dataclass(frozen=True)
class Pattern:
    """Hydra's `glob()`, over the options of a group."""

    include: list[str]
    exclude: list[str]


def split_arguments(words: Iterable[str]) -> tuple[list[str], list[str]]:
    """Tell images from overrides: a path may hold `=` too."""
    images: list[str] = []
    overrides: list[str] = []
    for word in words:
        match = _OVERRIDE.fullmatch(word)
        mistyped_file = (
            match and _FILE_NAME.fullmatch(word) and not re.match(r"\w+\.|images?$", match[1])
        )
        is_override = match and not exists(word) and not mistyped_file
        (overrides if is_override else images).append(word)
    return images, overrides


def split_override(override: str) -> tuple[str, str]:
    """The key, and the text of the value."""
    match = _OVERRIDE.fullmatch(str(override).strip())
    if match is None:
        raise InputError(
            f"{one_line(override, 60)} is not an override.\nWrite key=value, such as model=rof."
        )
    return match[1], match[2].strip()


def parse_value(key: str, text: str, max_values: int) -> Any:
    """A scalar, a list, a Sweep or a Pattern."""
    # A file's name never meets the grammar, which fails on accents and punctuation.
    if _FILE_KEYS.fullmatch(key) and text and exists(find_path(text, Path())):
        return text
    if _ONE_WORD.fullmatch(text):  # the common case, without the cost of importing Hydra
        return parse_scalar(text)
    value = _parse_with_hydra(key, text, max_values)
    if isinstance(value, list):
        value = value if isinstance(value, Sweep) else Written(value)
        value.text = text
    return value


def _parse_with_hydra(key: str, text: str, max_values: int) -> Any:
    from hydra.core.override_parser import types
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    try:
        override = OverridesParser.create().parse_override(f"x={text}")
    except (HydraException, RecursionError) as error:
        if _FILE_KEYS.fullmatch(key) and not text.startswith("["):
            names = text.split(",")
            return Sweep(names) if all(exists(name) for name in names) else text
        if key.startswith("tracking."):  # free text
            return text
        if _ONE_WORD.fullmatch(text.replace(",", "")):  # words beyond ASCII
            return Sweep(map(parse_scalar, text.split(",")))
        raise InputError(
            f"{key}={one_line(text, 60)} cannot be parsed "
            f"({one_line(str(error).splitlines()[0], 80)}).\n"
            "Write a value, a list [a,b], a sweep a,b or range(start,stop,step), in shell quotes."
        ) from None
    value = override.value()
    if isinstance(value, types.Glob):
        return Pattern(list(value.include), list(value.exclude))
    if isinstance(value, types.IntervalSweep):
        raise InputError(f"{key}: interval() has no steps.\nUse range(start,stop,step).")
    if isinstance(value, types.RangeSweep):
        length = (value.stop or 0) - (value.start or 0)
        if not value.step or not length / value.step <= max_values:
            raise too_many_values(f"{key}={text}", max_values)
        return Sweep(value.range())
    if override.is_sweep_override():
        return Sweep(override.sweep_iterator(types.Override._convert_value))
    return value


def too_many_values(what: str, max_values: int) -> InputError:
    """The refusal of one key that takes too many values."""
    return InputError(
        f"{one_line(what, 60)} is over the limit of {max_values:,} values for one key.\n"
        "Take fewer, or raise it with limits.values=N."
    )

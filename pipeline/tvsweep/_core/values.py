"""Single values: numbers as people type them, and their check against a type annotation."""

from __future__ import annotations

import math
import numbers
import re
import types
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from tvsweep._core.errors import InputError, one_line, suggestion

Keywords = dict[str, Any]  # to be passed on with **

_INTEGER = re.compile(r"[-+]?\d{1,400}")
_FLOAT = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|\.?inf(inity)?|\.?nan)", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(e[-+]?\d+)?", re.IGNORECASE)
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NOUNS = {float: "a number", int: "a whole number", bool: "true or false", str: "text"}


class Written(list[object]):
    """A list that remembers its text, in which `0,1` may be one number with a decimal comma."""

    text = ""


class Alternatives(Written):
    """Alternatives for one key, even for a key whose single value may be a list."""


@dataclass(frozen=True)
class Pattern:
    """Hydra's `glob()`, over the options of a group."""

    include: list[str]
    exclude: list[str]


@dataclass(frozen=True)
class Interval:
    """Hydra's `interval()`: the range in which a search takes a parameter, with both its ends."""

    low: float
    high: float
    is_log: bool = False
    is_whole: bool = False

    def __str__(self) -> str:
        text = f"interval({self.low!r},{self.high!r})"
        text = f"int({text})" if self.is_whole else text
        return f"tag(log,{text})" if self.is_log else text


class Ratio(float):
    """A number that was typed as a fraction, such as 15/255, and is to be shown as one."""

    text = ""


@dataclass(frozen=True)
class Must:
    """A condition on a value, for use in `Annotated`."""

    holds: Callable[[Any], bool]
    be: str


Positive = Annotated[float, Must(lambda x: x > 0, "above 0")]
NonNegative = Annotated[float, Must(lambda x: x >= 0, "0 or more")]
Count = Annotated[int, Must(lambda n: n >= 1, "1 or more")]
Whole = Annotated[int, Must(lambda n: 0 <= n < 2**63, "from 0 to 2^63")]
Fraction = Annotated[float, Must(lambda x: 0 <= x <= 1, "from 0 to 1")]
Crop = Annotated[
    tuple[Whole, ...],
    Must(
        lambda crop: len(crop) in (1, 2, 4) and min(crop[-2:]) > 0,
        "[top,left,height,width], [height,width] or one side",
    ),
]
Shrink = Annotated[float, Must(lambda x: x >= 1, "1 or more (2 halves each side)")]
Axes = Annotated[
    str,
    Must(
        lambda axes: {"y", "x"} <= set(axes) <= set("tczyx") and len(set(axes)) == len(axes),
        "one letter for each axis, out of t, c, z, y and x, such as zyx",
    ),
]
Spacing = Annotated[
    tuple[Positive, ...], Must(lambda sides: len(sides) in (2, 3), "[y,x] or [z,y,x]")
]
Bounds = Annotated[
    tuple[float | None, ...],
    Must(
        lambda ends: len(ends) == 2 and (None in ends or ends[0] < ends[1]),
        "[low,high] with low below high, and null for no bound",
    ),
]
_Settings = TypeVar("_Settings")


def checked(schema: type[_Settings], values: Mapping[str, object]) -> _Settings:
    """A dataclass of settings from keyword arguments, each checked against its annotation."""
    hints = get_type_hints(schema, include_extras=True)
    return schema(**{key: coerce(key, plain(value), hints[key]) for key, value in values.items()})


def parse_number(text: str) -> int | float | None:
    """The number that `text` spells, or None. `010` is ten, and `1/255` is a fraction."""
    text = text.strip().replace("\u2212", "-")
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(re.sub(r"\.(?=[in])", "", text.lower()))
    above, _, below = (part.strip() for part in text.partition("/"))
    if _FLOAT.fullmatch(above) and _INTEGER.fullmatch(below) and float(below):
        return float(str(parse_number(above))) / float(below)
    return None


def parse_scalar(text: str) -> object:
    """The value of unquoted text. Digits after a leading 0 stay text: they may name a folder."""
    if text.lower() in ("", "~", "null"):
        return None
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    number = None if re.match(r"0\d|.*/", text) else parse_number(text)
    return text if number is None else number


def check_commas(key: str, value: Any) -> str | None:
    """Refuse real numbers that look split at a decimal comma; return a warning when in doubt."""
    text = getattr(value, "text", "").strip().removeprefix("[").removesuffix("]").strip()
    # Pairs of whole numbers, as in 0,1 or [0,05, 0,1].
    pairs = re.findall(r"(?<![\w.(/])(\d+),(\d+(?:[eE]-?\d+)?)(?![\w.])", text)
    if not pairs or "(" in text:
        return None
    only_pairs = 2 * len(pairs) == len(value)
    padded = re.search(r"(?<![\d/])(\d+),(0\d+)", text)
    # Whole degrees are how angles are written: 0,90 is two of them.
    degrees = key.endswith(".angle")
    if padded or (only_pairs and not degrees and all(whole == "0" for whole, _ in pairs)):
        whole, fraction = padded.groups() if padded else pairs[0]
        raise InputError(
            f"{key}: {whole},{fraction} looks like a decimal comma.\n"
            f"Write {whole}.{fraction} for one value, or {whole}.0,{fraction.lstrip('0') or 0} "
            "for two."
        )
    whole, fraction = min(pairs)
    if not degrees and (whole == "0" or (only_pairs and (len(pairs) == 1 or ", " in text))):
        return (
            f"{key}: {whole},{fraction} is read as two values. "
            f"If that is a decimal comma, write {whole}.{fraction}."
        )
    return None


def coerce(key: str, value: object, hint: Any) -> Any:
    """Convert a value to the type `hint`, or raise an InputError that names `key`."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Literal or (origin is Annotated and isinstance(arguments[1], tuple)):
        # OmegaConf knows no Literal, so a structured config lists its words in Annotated.
        words = arguments if origin is Literal else arguments[1]
        word = "none" if value is None else str(value).lower()
        if word not in words:
            raise InputError(f"{key}={shown(value)} is unknown. {suggestion(word, words)}")
        return word
    if origin is Annotated:
        result = coerce(key, value, arguments[0])
        if not arguments[1].holds(result):
            raise _wrong(key, value, arguments[1].be)
        return result
    if origin in (Union, types.UnionType):
        return _coerce_union(key, value, arguments)
    if origin is tuple:
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(coerce(key, item, arguments[0]) for item in items)
    return _coerce_scalar(key, value, hint)


def takes_reals(hint: object) -> bool:
    """Whether a value of this type may be a float."""
    return hint is float or any(takes_reals(argument) for argument in get_args(hint))


def plain(value: object) -> Any:
    """Convert to JSON values: lists for arrays and tuples, and Python's numbers for NumPy's."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, tuple | range) or type(value) is list:
        return [plain(item) for item in value]
    return float(value) if isinstance(value, Ratio) else value


def shown(value: object) -> str:
    """A value as it would be typed, for a message."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return "NaN" if value != value else one_line(value if value != "" else "''", 60)


def _coerce_union(key: str, value: object, options: tuple[object, ...]) -> object:
    if type(None) in options and (value is None or value in ("None", "none", "")):
        return None
    errors = []
    for option in options:
        if option is not type(None):
            try:
                return coerce(key, value, option)
            except InputError as error:
                errors.append(error)
    raise errors[-1 if isinstance(value, str) and value.isalpha() else 0]


def _coerce_scalar(key: str, value: object, kind: type) -> object:
    if kind is bool and str(value).lower() in _BOOLEANS:
        return _BOOLEANS[str(value).lower()]
    if kind is str and isinstance(value, str | int | float):
        return str(value)
    if kind in (int, float):
        if isinstance(value, str) and _DECIMAL_COMMA.fullmatch(value.strip()):
            raise InputError(
                f"{key}: {value} has a decimal comma, or is meant as a list.\n"
                f"Write {value.replace(',', '.')} for one value, or [a, b] for several."
            )
        number: object = parse_number(value) if isinstance(value, str) else value
        if isinstance(number, numbers.Real) and not isinstance(number, bool):
            if not number < 1e300 or number < -1e300:
                raise _wrong(key, value, "a finite number")
            if kind is float and isinstance(value, str) and "/" in value:
                ratio = Ratio(number)
                ratio.text = "".join(value.split())
                return ratio
            if kind is float:
                return float(number) + 0.0  # -0.0 and 0.0 must hash alike
            if number == math.floor(number):
                return math.floor(number)
    raise _wrong(key, value, _NOUNS[kind])


def _wrong(key: str, value: object, expected: str) -> InputError:
    return InputError(f"{key} must be {expected}, not {shown(value)}.")

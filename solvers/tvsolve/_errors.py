"""Errors, warnings and the checks that raise them."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped at `max_iter`, short of its tolerance."""


class StepWarning(RuntimeWarning):
    """`step` is outside the range in which the method is proved to converge."""


class DivergenceError(ArithmeticError):
    """A solve blew up, and has no result."""


class CertificateError(ArithmeticError):
    """A lower bound came out above an energy, so one of the model's formulas is wrong."""


class NotApplicableError(ValueError):
    """The model is not defined for this kind of image."""


def number(name: str, value: Any, least: float = -math.inf, *, strict: bool = False) -> float:
    """Validate a finite real number that is at least `least`, or above it if `strict`."""
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    valid = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not valid or value < least or (strict and value == least):
        limit = "" if least == -math.inf else f" {'above' if strict else 'of at least'} {least:g}"
        raise ValueError(f"{name} must be a finite number{limit}, not {value!r}")
    return float(value)


def whole(name: str, value: object, least: int) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def flag(name: str, value: object) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def suggestion(value: object, known: Iterable[str]) -> str:
    names = list(known)
    nearest = difflib.get_close_matches(str(value), names, n=1)
    return f"did you mean {nearest[0]}?" if nearest else f"choose from {', '.join(names)}"


def canonical(name: object) -> str:
    """A name in its usual spelling: `TV-L1` is `tv_l1`."""
    return str(name).strip().lower().replace("-", "_")


def one_of(name: str, value: object, known: Iterable[str]) -> str:
    """Validate a choice, and return its canonical spelling."""
    spelt = canonical(value)
    if spelt not in known:
        raise ValueError(f"unknown {name} {value!r}: {suggestion(spelt, known)}")
    return spelt

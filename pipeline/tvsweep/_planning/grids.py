"""λ grids."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tvsweep._errors import InputError, too_many_values

Lam = Mapping[str, Sequence[Any]]  # the `lam` section: the values of each key
MODELS_OWN = {"spacing": ["log"]}  # the section where nothing is set


def rounded(lams: Iterable[float]) -> tuple[float, ...]:
    """Computed values without their last digits, so that every machine gets the same ones."""
    return tuple(float(f"{lam:.12g}") for lam in lams)


def grid_size(lam: Lam, default: int, max_values: int) -> int:
    """The most λ that the section can give, when the model's own grid has `default`."""
    if "values" in lam:
        return len(lam["values"])
    # An interpolated count is known, and checked, when the grid is made.
    nums = [num if isinstance(num, int) else 1 for num in lam.get("num", [default])]
    size = sum(nums) * len(lam.get("start", [0])) * len(lam.get("stop", [0]))
    if size > max_values:
        raise too_many_values(f"lam.num={max(nums)}", max_values)
    return size * len(lam["spacing"])


def user_grid(lam: Lam, default: tuple[float, ...], max_values: int) -> tuple[float, ...]:
    """The ascending, distinct λ that the section asks for.

    What it leaves open comes from `default`; the grids of a swept range are merged.
    """
    if "values" in lam:
        return tuple(sorted(set(map(float, lam["values"]))))
    if lam == MODELS_OWN:
        return default
    grid_size(lam, len(default), max_values)
    starts, stops = lam.get("start", default[:1]), lam.get("stop", default[-1:])
    if "log" in lam["spacing"] and 0 in (*starts, *stops):
        raise InputError(
            "A log-spaced grid cannot reach 0.\nStart above 0, or set lam.spacing=linear."
        )
    spaces: Any = [np.geomspace if word == "log" else np.linspace for word in lam["spacing"]]
    ranges = itertools.product(spaces, starts, stops, lam.get("num", [len(default)]))
    return tuple(sorted({lam for space, *ends in ranges for lam in rounded(space(*ends))}))

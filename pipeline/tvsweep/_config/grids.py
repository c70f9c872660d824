"""λ grids."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import tvsolve
from tvsweep._config.overrides import too_many_values
from tvsweep._errors import InputError

# How far beyond a model's default grid a λ may lie before it earns a warning.
_ABOVE, _BELOW = 5.0, 1000.0
_PAPER_SIZED = 10.0  # from here on, any λ well above the grid may be on the 0-255 scale


def spaced(start: float, stop: float, num: int, spacing: str = "log") -> list[float]:
    """Evenly spaced values, rounded so that every machine gets the same ones."""
    if spacing == "log" and min(start, stop) == 0:
        raise InputError(
            "A log-spaced grid cannot reach 0.\nStart above 0, or set lam.spacing=linear."
        )
    space = np.geomspace if spacing == "log" else np.linspace
    return [float(f"{lam:.12g}") for lam in space(start, stop, num)]


def user_grid(
    lam: Mapping[str, Sequence[Any]], default: Sequence[float], max_values: int
) -> tuple[float, ...]:
    """The ascending, distinct λ that the `lam` section asks for.

    What it leaves open comes from `default`; the grids of a swept range are merged.
    """
    if "values" in lam:
        return tuple(sorted(set(lam["values"])))
    if tuple(lam["spacing"]) == ("log",) and len(lam) == 1:
        return tuple(default)
    starts, stops = lam.get("start", default[:1]), lam.get("stop", default[-1:])
    nums = lam.get("num", [len(default)])
    if len(starts) * len(stops) * sum(nums) > max_values:
        raise too_many_values(f"lam.num={max(nums)}", max_values)
    grids = (
        spaced(start, stop, num, spacing)
        for start in starts
        for stop in stops
        for num in nums
        for spacing in lam["spacing"]
    )
    return tuple(sorted({value for grid in grids for value in grid}))


def range_warning(model: str, lams: Sequence[float], default: Sequence[float]) -> str | None:
    """A warning if some λ is far outside the model's range, as a paper's value often is."""
    ceiling = min(_ABOVE * default[-1], max(_PAPER_SIZED, 2 * default[-1]))
    large = [lam for lam in lams if lam > ceiling]
    small = [lam for lam in lams if 0 < lam < default[0] / _BELOW]
    if not large and not small:
        return None
    lam = large[-1] if large else small[0]
    conversion = tvsolve.model_info(model).lam_conversion
    worked = f" ({lam:g}/255 = {lam / 255:.3g})" if large and "/255" in conversion else ""
    return (
        f"λ = {lam:g} is far {'above' if large else 'below'} the usual range of {model}, "
        f"{default[0]:.3g} to {default[-1]:.3g}, where full scale is 1. {conversion}{worked}"
    )

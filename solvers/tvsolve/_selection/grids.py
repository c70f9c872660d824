"""The default grid of λ for an image, and how it goes on past its ends."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from tvsolve._registry import model_info
from tvsolve._units import Units

# How far a default grid goes on. Faint noise on a wide range, as in a CT slice, needs 10.
_REACH = 30.0


def in_units(
    units: Units, model: str, options: Mapping[str, Any]
) -> tuple[tuple[float, ...], dict[str, Any]]:
    """The model's default grid in these units, and the options with its defaults in them."""
    info = model_info(model)
    given = {name: value for name, value in options.items() if name in info.params}
    params = info.default_params(units, **given) | given
    return info.default_lams(units, **params), {**options, **params}


def beyond(grid: Sequence[float], end: str) -> list[float]:
    """The values that continue a geometric grid outward from its "smallest" or "largest" end."""
    if len(grid) < 2:
        return []
    last, inner = (grid[0], grid[1]) if end == "smallest" else (grid[-1], grid[-2])
    count = math.ceil(math.log(_REACH) / abs(math.log(last / inner)))
    return [last * (last / inner) ** k for k in range(1, count + 1)]

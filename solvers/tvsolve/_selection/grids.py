"""The default grid of λ for an image, and its extension past either end."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from tvsolve._info import model_info
from tvsolve._selection import measured
from tvsolve._selection.subject import RuleInput

# How far a default grid goes on. Faint noise on a wide range, as in a CT slice, needs 10.
_REACH = 30.0


def in_units(subject: RuleInput) -> tuple[tuple[float, ...], dict[str, Any]]:
    """The model's default grid in the image's units, and its parameters with defaults in them."""
    info = model_info(subject.model.name)
    params = subject.params | info.default_params(subject.units, **subject.params)
    if subject.measured:
        return measured.default_lams(subject), params
    return info.default_lams(subject.units, **params), params


def beyond(grid: Sequence[float], end: str) -> list[float]:
    """The values that continue a geometric grid outward from its "smallest" or "largest" end."""
    if len(grid) < 2:
        return []
    last, inner = (grid[0], grid[1]) if end == "smallest" else (grid[-1], grid[-2])
    count = math.ceil(math.log(_REACH) / abs(math.log(last / inner)))
    return [last * (last / inner) ** k for k in range(1, count + 1)]

"""What can be solved in tiles."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

# Their steps and their certificates read a pixel's neighbours, and nothing else of the image.
MODELS = ("rof", "huber", "poisson", "tv_l1", "tv_lp", "tv_linf")


def why_not_in_tiles(model: str, method: str, params: Mapping[str, Any]) -> str | None:
    if model not in MODELS:
        return f"{model} cannot be solved in tiles: use one of {', '.join(MODELS)}"
    if params.get("blur") is not None:
        return f"{model} with blur cannot be solved in tiles: leave out the blur"
    if method != "auto":
        return f"the method {method} of {model} cannot run in tiles: use auto"
    return None

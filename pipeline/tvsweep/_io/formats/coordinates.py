"""Named axes with coordinates, by NetCDF's CF conventions, which xarray's Zarr shares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tvsolve._pipeline_api import letters_of
from tvsweep._io.raw import Output
from tvsweep._io.stack import valid_spacing

_KEPT_ATTRIBUTES = ("units", "standard_name", "axis", "positive", "calendar")
_EVEN = 1e-3  # coordinates in float32 have steps that differ by about this share

Axis = dict[str, Any]  # its `name`; and if it has coordinates, their `values` and `attrs`


def kept(attrs: Mapping[str, object]) -> dict[str, str]:
    return {key: str(attrs[key]) for key in _KEPT_ATTRIBUTES if key in attrs}


def axis_of(name: str, values: np.ndarray | None = None, attrs: Mapping[str, object] = {}) -> Axis:
    if values is None or values.dtype.kind not in "iuf":
        return {"name": name}
    numbers = np.ma.filled(values.astype(np.float64), np.nan)
    if not np.isfinite(numbers).all():
        return {"name": name}
    return {"name": name, "values": numbers.tolist(), "attrs": kept(attrs)}


def known_letters(axes: Sequence[Axis]) -> list[str | None]:
    """The letter of each axis, from its attributes or else from its name."""
    names = []
    for axis in axes:
        attrs = axis.get("attrs", {})
        hint = "t" if " since " in attrs.get("units", "") else "z" if "positive" in attrs else None
        names.append(attrs.get("axis") or hint or axis["name"])
    known = letters_of(names)
    return known if len(axes) > 2 or {*known} <= {"x", "y"} else [None, None]


def spacing_of(axes: Sequence[Axis], dims: str) -> tuple[dict[str, float], str | None]:
    """The even steps that are in x's unit, and that unit."""
    steps, units = {}, {}
    for dim, axis in zip(dims, axes, strict=True):
        gaps = np.diff(axis.get("values", []))
        if gaps.size and np.ptp(gaps) <= _EVEN * abs(gaps.mean()):
            steps[dim] = gaps.mean()
            units[dim] = axis["attrs"].get("units", "").partition("_")[0]  # as in degrees_east
    alike = {dim: step for dim, step in steps.items() if units[dim] == units.get("x")}
    return valid_spacing(alike), units.get("x") or None


def moved_axes(output: Output) -> list[Axis]:
    """The axes of a page, after its crop and shrink."""
    axes = []
    layout = output.layout
    for dim, size, axis in zip(
        layout.dims, output.values.shape, layout.header["axes"], strict=True
    ):
        if "values" in axis:
            centres = output.first(dim) + output.step(dim) * np.arange(size)
            axis = axis | {"values": np.interp(centres, range(len(axis["values"])), axis["values"])}
        axes.append(axis)
    return axes


def helpers(attributes: Sequence[Mapping[str, object]]) -> set[str]:
    """The names of the arrays that only give other arrays' coordinates or bounds."""
    keys = ("coordinates", "bounds")
    return {
        name for attrs in attributes for key in keys for name in str(attrs.get(key, "")).split()
    }

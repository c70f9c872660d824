"""Reads the axes and the spacing of an xarray.DataArray, without importing xarray."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from tvsolve._arrays import Array
from tvsolve._lengths import converted

_AXIS_WORDS = {
    "x": "x lon longitude col cols column columns width easting",
    "y": "y lat latitude row rows height northing",
    "z": "z depth level lev plev slice slices plane altitude",
    "t": "t time frame frames",
    "c": "c channel channels band bands rgb colour color",
}
_LETTERS = {word: letter for letter, words in _AXIS_WORDS.items() for word in words.split()}
_SAME_STEP = 1e-3  # steps that differ by less than this share differ by rounding alone


def is_labelled(item: object) -> bool:
    """Whether this is an xarray.DataArray."""
    return all(hasattr(type(item), name) for name in ("dims", "attrs", "coords"))


def letters_of(names: Sequence[object]) -> list[str | None]:
    """The axis that each name stands for, where it is a usual one."""
    letters = [_LETTERS.get(str(name).lower()) for name in names]
    return [letter if letters.count(letter) == 1 else None for letter in letters]


def labelled_axes(image: Array, channel_axis: int | None, name: str) -> str | None:
    """The axes that a DataArray's dims name. None if it is to be read like a bare array."""
    letters = letters_of(image.dims)
    if channel_axis is not None and -len(letters) <= channel_axis < len(letters):
        letters[channel_axis] = "c"
    if all(letters) and len(set(letters)) == len(letters):
        return "".join(filter(None, letters))
    if len(letters) == 3 and letters.count("c") == 1 and not {"z", "t"} & {*letters}:
        return ("cyx", "ycx", "yxc")[letters.index("c")]
    is_picture = len(letters) < 3 or (len(letters) == 3 and letters[2] is None)
    if not any(letters) or is_picture:
        return None
    raise ValueError(
        f"{name} has the dims {image.dims}, and not all are t, z, y, x or c: "
        'rename them, or give a letter for each, as in axes="zyx"'
    )


def _coordinate_step(image: Array, dim: object) -> float | None:
    """The step between an axis's coordinates, if they are evenly spaced numbers."""
    if dim not in image.coords or image.coords[dim].dtype.kind not in "iuf":
        return None
    values = np.asarray(image.coords[dim], float)
    if len(values) < 2 or not (step := (values[-1] - values[0]) / (len(values) - 1)):
        return None
    return abs(float(step)) if np.abs(np.diff(values) / step - 1).max() < 0.1 else None


def labelled_spacing(image: Array, axes: str) -> list[float] | None:
    """A DataArray's step along each axis of space, or None unless all are known in one unit.

    Coordinates come before `attrs["spacing"]`, since only they follow slicing. Lengths are given in
    micrometres, which a microscope's PSF needs.
    """
    dims = [dim for dim, axis in zip(image.dims, axes, strict=True) if axis in "zyx"]
    stated = image.attrs.get("spacing")
    stated = stated if isinstance(stated, Mapping) else {}
    steps = []
    for dim in dims:
        is_index = dim in image.coords and image.coords[dim].dtype.kind != "f"
        step = None if is_index and dim in stated else _coordinate_step(image, dim)
        # Latitudes, levels and the like are no lengths, unless a spacing is stated for them.
        is_length = dim in stated or str(dim).lower() in ("z", "y", "x")
        steps.append((step or stated.get(dim)) if is_length else None)
    units = {image.coords[dim].attrs.get("units") for dim in dims if dim in image.coords}
    known = [float(step) for step in steps if step]
    if len(known) < len(dims) or len(units - {None}) > 1:
        return None
    unit = next(iter(units - {None}), image.attrs.get("unit"))
    if isinstance(unit, str) and (factor := converted(1, unit, "µm")):
        known = [step * factor for step in known]
    return [min(known) if math.isclose(s, min(known), rel_tol=_SAME_STEP) else s for s in known]


def labelled_like(values: Array, image: Array) -> Array:
    """A DataArray of these values with another's labels, but not its encoding as integers."""
    return type(image)(values, image.coords, image.dims, image.name, dict(image.attrs))

"""A stack as an xarray.DataArray whose values are read on use."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from tvsweep._images.read import prefix_errors
from tvsweep._images.stack import Stack
from tvsweep._lazy import lazy_variable


def to_data_array(stack: Stack, label: str) -> xr.DataArray:
    """The attributes are those that `arrays.array_stack` needs to treat it like its file."""
    layout, dims = stack.layout, stack.layout.shown_dims
    dtype = stack.dtype.newbyteorder("=")
    if stack.maskable or _is_calibrated(stack):
        dtype = np.result_type(dtype, np.float64 if _is_calibrated(stack) else np.float32)
    shape = [layout.sizes[dim] for dim in dims]
    variable = lazy_variable(tuple(dims), shape, dtype, partial(_fetch, stack, dtype, label))
    spacing = {dim: layout.spacing[dim] for dim in dims if dim in layout.spacing}
    attrs: dict[str, Any] = {"spacing": spacing, "format": layout.format}
    attrs |= {"volume": stack.volume, "colour": stack.colour}
    attrs |= {"unit": layout.unit} if layout.unit and spacing else {}
    attrs |= {"full_scale": stack.full_scale} if stack.full_scale else {}
    coords = {dim: step * np.arange(layout.sizes[dim]) for dim, step in spacing.items()}
    return xr.DataArray(variable, coords=coords).assign_attrs(attrs)


def _is_calibrated(stack: Stack) -> bool:
    return (stack.layout.slope, stack.layout.intercept) != (1, 0)


def _fetch(stack: Stack, dtype: np.dtype, label: str, key: tuple[Any, ...]) -> np.ndarray:
    """Read the box that holds what `key` asks for, then pick from it."""
    layout = stack.layout
    asked: dict[str, Any] = dict.fromkeys(layout.dims, 0) | dict(
        zip(layout.shown_dims, key, strict=True)
    )
    wanted: list[int | range] = [range(size)[asked[dim]] for dim, size in layout.sizes.items()]
    spans = [range(k, k + 1) if isinstance(k, int) else k for k in wanted]
    if not all(spans):
        return np.empty([len(k) for k in wanted if isinstance(k, range)], dtype)
    box = tuple(slice(span[0], span[-1] + 1) for span in spans)
    with prefix_errors(label):
        values = np.ma.filled(
            stack.read(box).astype(dtype, copy=False), np.nan if dtype.kind in "fc" else 0
        )
    if _is_calibrated(stack):
        slope, intercept = (
            np.reshape(n[box[layout.dims.index("c")]], [-1 if d == "c" else 1 for d in layout.dims])
            if isinstance(n, list)
            else n
            for n in (layout.slope, layout.intercept)
        )
        values = values * slope + intercept
    return np.asarray(
        values[tuple(0 if isinstance(k, int) else slice(None, None, k.step) for k in wanted)]
    )

"""Writing a result in its input's format, units, axes, spacing and place."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tvsweep._images import formats
from tvsweep._images.output import Output
from tvsweep._images.raw import Layout
from tvsweep._regions import Lazy, Region, Sliceable, block_shape

_WIDER_THAN_FLOAT32 = ("float64", "int32", "uint32", "int64", "uint64")


def write_like(
    stem: Path, pixels: Sliceable, axes: str, provenance: Mapping[str, Any], *, signed: bool
) -> Path:
    """Write pixels as solved, and return the path. A `signed` part, such as v, has no offset."""
    output = place_in_file(pixels, axes, provenance, signed=signed)
    return write_output(stem, in_physical_units(output, signed=signed))


def place_in_file(
    pixels: Sliceable, axes: str, provenance: Mapping[str, Any], *, signed: bool
) -> Output:
    """Pixels as solved, back in the axes and the units in which their file was read."""
    if isinstance(pixels, Lazy):
        pixels = _as_dask(pixels)
    record = dict(provenance.get("file") or {"format": "TIFF", "dims": axes, "shape": pixels.shape})
    starts, steps = record.pop("start", {}), record.pop("step", {})
    layout = Layout(**record)
    gain, offset = provenance.get("scale", 1.0), 0.0 if signed else provenance.get("offset", 0.0)
    wide = provenance.get("stored_dtype") in _WIDER_THAN_FLOAT32
    values = (pixels * np.array([gain], float) + offset).astype(np.float64 if wide else np.float32)
    values = values.reshape(values.shape + (1,) * len(set(layout.dims) - set(axes)))
    order = axes + "".join(dim for dim in layout.dims if dim not in axes)
    return Output(
        values.transpose([order.index(dim) for dim in layout.dims]), layout, starts, steps
    )


def in_physical_units(output: Output, *, signed: bool = False) -> Output:
    """With a TIFF's calibration applied, which a file that is written from nothing lacks."""
    layout = output.layout
    if (layout.slope, layout.intercept) == (1, 0):
        return output
    slope, intercept = (_by_channel(n, output) for n in (layout.slope, layout.intercept))
    values = output.values * slope + (0.0 if signed else intercept)
    return replace(output, values=values.astype(output.values.dtype))


def write_output(stem: Path, output: Output) -> Path:
    """Write a new file in the layout's format, or else a TIFF."""
    layout = output.layout
    writable = formats.WRITTEN_BY_REGION if output.is_tiled else formats.HOLD_FLOATS
    if layout.header.get("in_memory") or layout.format not in writable:
        layout = replace(layout, format="TIFF", header={})
    return formats.module_of(layout.format).write(stem, replace(output, layout=layout))


def _as_dask(pixels: Lazy) -> Any:
    """Dask's arrays can be scaled and rearranged as NumPy's are, and stay unread."""
    import dask.array

    chunks, meta = block_shape(pixels.shape, pixels.chunks), np.empty(0, pixels.dtype)
    options = {"name": False, "fancy": False, "getitem": _read, "meta": meta}
    return dask.array.from_array(pixels, chunks, **options)


def _read(pixels: Lazy, region: Region) -> np.ndarray:
    return pixels[region]


def _by_channel(factor: float | list[float], output: Output) -> np.ndarray:
    """A raster's bands may each have their own. Bands that were made grey share their mean."""
    factors, dims = np.atleast_1d(np.asarray(factor, np.float64)), output.layout.dims
    if "c" in dims and len(factors) == output.values.shape[dims.index("c")]:
        return factors.reshape([-1 if dim == "c" else 1 for dim in dims])
    return factors.mean(keepdims=True)

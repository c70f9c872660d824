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

_WIDER_THAN_FLOAT32 = ("float64", "int32", "uint32", "int64", "uint64")


def write_like(
    stem: Path, pixels: np.ndarray, axes: str, provenance: Mapping[str, Any], *, signed: bool
) -> Path:
    """Write pixels as solved, and return the path. A `signed` part, such as v, has no offset."""
    record = dict(provenance.get("file") or {"format": "TIFF", "dims": axes, "shape": pixels.shape})
    starts, steps = record.pop("start", {}), record.pop("step", {})
    layout = Layout(**record)
    slope, intercept = (_by_channel(n, pixels, axes) for n in (layout.slope, layout.intercept))
    gain = provenance.get("scale", 1.0) * slope
    offset = 0.0 if signed else provenance.get("offset", 0.0) * slope + intercept
    wide = provenance.get("stored_dtype") in _WIDER_THAN_FLOAT32
    values = (pixels * gain + offset).astype(np.float64 if wide else np.float32, copy=False)
    values = values.reshape(values.shape + (1,) * len(set(layout.dims) - set(axes)))
    order = axes + "".join(dim for dim in layout.dims if dim not in axes)
    values = values.transpose([order.index(dim) for dim in layout.dims])
    if layout.header.get("in_memory") or layout.format not in formats.HOLD_FLOATS:
        layout = replace(layout, format="TIFF", header={})
    return formats.module_of(layout.format).write(stem, Output(values, layout, starts, steps))


def _by_channel(factor: float | list[float], pixels: np.ndarray, axes: str) -> np.ndarray:
    """A raster's bands may each have their own. Bands that were made grey share their mean."""
    factors = np.atleast_1d(np.asarray(factor, np.float64))
    fits = "c" in axes and len(factors) == pixels.shape[-1]
    return factors if fits else factors.mean(keepdims=True)

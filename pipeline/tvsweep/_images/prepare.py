"""From stored values to the pixels that are solved: scaling, grey, crop and shrink."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvsweep._errors import InputError
from tvsweep._images.raw import Raw

_LUMA = np.array([0.2126, 0.7152, 0.0722])  # ITU-R BT.709
_SLIVER = 1 / 16  # 12-bit data in a 16-bit file
_ROUNDING = 1e-3  # resampled floats overshoot [0, 1] by about this, harmlessly


@dataclass(frozen=True)
class Options:
    """The `image.*` settings."""

    scale: float | str | None = None
    grey: bool = False
    crop: tuple[int, ...] | None = None
    shrink: float = 1.0
    max_size: int | None = None
    channel_axis: int | None = None
    page_axis: int | None = None
    volume: bool | None = None
    axes: str | None = None
    spacing: tuple[float, ...] | None = None
    variable: str | None = None


@dataclass(frozen=True)
class Picture:
    """Pixels ready to solve, with the record of how they were made."""

    pixels: np.ndarray
    provenance: dict[str, Any]
    pages: int
    notes: list[str]


def prepare(raw: Raw, options: Options) -> Picture:
    """Scale a decoded page to float32, then crop it, make it grey and shrink it."""
    values = raw.values
    if values.ndim == 3 and values.shape[2] == 1:
        values = values[..., 0]
    if values.dtype.kind == "c":
        raise InputError("the data is complex.\nSave its magnitude or its real part.")
    if values.size == 0:
        raise InputError("the image has no pixels.")
    # Cropping first lets a crop avoid a border of NaN.
    values = _crop(values, options.crop)
    _check_finite(values)
    integral = values.dtype.kind in "iu"
    white = float(raw.full_scale or (np.iinfo(values.dtype).max if integral else 1))
    low, high = float(values.min()), float(values.max())
    offset, scale = _offset_and_scale(options.scale, white, low, high)
    if max(abs(low - offset), abs(high - offset)) / scale > 1e15:  # its square must be a float32
        raise InputError(f"values from {low:g} to {high:g} are too large.\nUse image.scale=range.")
    exact = values.itemsize <= 2 and not offset and 1 <= scale < 2**24
    shifted = values if not offset else np.subtract(values, offset, dtype=np.float64)
    pixels = np.divide(shifted, scale, dtype=np.float32 if exact else np.float64)
    provenance = {
        "stored_dtype": values.dtype.name,
        "scale": scale,
        "offset": offset,
        "bits": 16 if white > 255 or values.dtype.kind == "f" else 8,
    }
    doubt = _scale_warning(integral, white, low, high) if options.scale is None else None
    notes = [*raw.notes, doubt] if doubt else raw.notes
    return Picture(_grey_and_shrink(pixels, options), provenance, raw.pages, notes)


def reshape(pixels: np.ndarray, options: Options) -> np.ndarray:
    """Crop, make grey and shrink values that are already scaled."""
    return _grey_and_shrink(_crop(pixels, options.crop), options)


def resize(pixels: np.ndarray, height: int, width: int) -> np.ndarray:
    """Resample by area: each new pixel is the mean of the part of the image that it covers."""
    for axis, size in enumerate((height, width)):
        old = pixels.shape[axis]
        if size != old:
            rows = np.moveaxis(pixels, axis, 0)
            edges = np.linspace(0, old, size + 1)
            cell = np.minimum(edges.astype(int), old - 1)
            beyond = (cell + 1 - edges).reshape(-1, *[1] * (rows.ndim - 1))
            integral = np.cumsum(rows, axis=0, dtype=np.float64)[cell] - beyond * rows[cell]
            pixels = np.moveaxis(np.diff(integral, axis=0) * (size / old), 0, axis)
    return np.ascontiguousarray(pixels, np.float32)


def _grey_and_shrink(pixels: np.ndarray, options: Options) -> np.ndarray:
    pixels = pixels.astype(np.float32, copy=False)
    if options.grey and pixels.ndim == 3:
        channels = pixels.shape[2]
        weights = _LUMA if channels == 3 else np.full(channels, 1 / channels)
        # Not a matrix product, whose rounding, and so the digest, would vary between machines.
        pixels = np.asarray(sum(pixels[..., k] * weights[k] for k in range(channels)))
    factor = max(options.shrink, max(pixels.shape[:2]) / (options.max_size or math.inf))
    height, width = (max(1, round(side / factor)) for side in pixels.shape[:2])
    return resize(pixels, height, width)


def _crop(values: np.ndarray, crop: tuple[int, ...] | None) -> np.ndarray:
    if crop is None:
        return values
    rows, columns = values.shape[:2]
    if len(crop) == 4:
        top, left, height, width = crop
        if top + height > rows or left + width > columns:
            raise InputError(
                f"image.crop={list(crop)} reaches outside the {rows}×{columns} image.\n"
                "The order is [top, left, height, width]."
            )
    else:
        height, width = min(crop[0], rows), min(crop[-1], columns)
        top, left = (rows - height) // 2, (columns - width) // 2
    return values[top : top + height, left : left + width]


def _check_finite(values: np.ndarray) -> None:
    if values.dtype.kind == "f" and (bad := ~np.isfinite(values)).any():
        row, column = np.unravel_index(bad.argmax(), bad.shape)[:2]
        raise InputError(
            f"NaN or infinite pixels: {bad.sum():,}, the first at row {row}, column {column}.\n"
            "Fill them in, or cut them off with image.crop=[top,left,height,width]."
        )


def _offset_and_scale(
    choice: float | str | None, white: float, low: float, high: float
) -> tuple[float, float]:
    if choice == "range":
        return low, (high - low) or 1.0
    if choice == "max":
        return 0.0, max(abs(low), abs(high)) or 1.0
    return 0.0, float(choice or white)


def _scale_warning(integral: bool, white: float, low: float, high: float) -> str | None:
    if integral and (0 < high - low <= white * _SLIVER if white > 255 else 0 < high < white / 64):
        problem = f"values run from {low:g} to {high:g} of {white:g}, so the image is nearly flat"
    elif not integral and (low < -_ROUNDING or high > 1 + _ROUNDING):
        problem = f"values run from {low:.4g} to {high:.4g}, outside [0, 1], and are used as given"
    else:
        return None
    fitting = [n for n in (255, 1023, 4095, 16383, 65535) if max(2, n / 16) < high <= n != white]
    example = f"image.scale={fitting[0]} (the value of white) or " if fitting else ""
    return f"{problem}. λ assumes a full scale of 1: to rescale, use {example}image.scale=range"

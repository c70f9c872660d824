"""Writes PNGs to look at and TIFFs to compute with, and decides what is black and white."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

import tvsolve
from tvsweep._core.image import Image
from tvsweep._core.regions import Lazy, Region, Sliceable, bands, regions, streamed
from tvsweep._io.blocks import planes
from tvsweep._io.scale import known_values, robust_range

_SAMPLE = 2**18  # values from which a range is taken
# On a page, 0 stays black and 1 white if an image strays no further from them, and spans this much.
_MOST_OVERSHOOT, _LEAST_SPAN = 0.05, 0.25
_TILE = 256
_CLASSIC_BYTES = 2**31  # beyond this a TIFF is a BigTIFF: padded tiles may double its size


def grey_range(f: Image, *, captioned: bool) -> tuple[float, float]:
    """The values to show as black and white, in every picture of `f` and of its parts.

    They are 0 and 1 unless that would hide the picture, and then those of `value_range`. A picture
    with no caption to state its range is stretched only if `f` is in other units altogether.
    """
    pixels = f.sample().pixels
    if not captioned and tvsolve.Units.of(pixels, axes=f.geometry.axes) == tvsolve.Units():
        return 0.0, 1.0
    low, high = value_range(pixels)
    if captioned and (high - low >= _LEAST_SPAN or high == low):
        if _is_within_unit_range(low, high):
            return 0.0, 1.0
        # Added noise overshoots, and is best compared on the scale of the clean image.
        if f.clean is not None and low < 1 and high > 0:
            clean = replace(f, pixels=f.clean).sample().pixels
            return (0.0, 1.0) if _is_within_unit_range(*value_range(clean)) else (low, high)
    return (low, high) if high > low else (low - (abs(low) or 1) / 2, high + (abs(high) or 1) / 2)


def value_range(pixels: Sliceable) -> tuple[float, float]:
    """The least and the greatest value, without hot and dead pixels."""
    return robust_range(known_values(pixels, _SAMPLE))[1:3]


def _is_within_unit_range(low: float, high: float) -> bool:
    return low >= -_MOST_OVERSHOOT and high <= 1 + _MOST_OVERSHOOT


def to_display(
    array: np.ndarray, signed: bool = False, *, gain: float = 1.0, bits: int = 8
) -> np.ndarray:
    """Grey or RGB integers, clipped and never wrapped. With `signed`, zero is mid-grey.

    Of more than three channels the first three are shown; of two, blue is left at zero.
    """
    values = np.nan_to_num(np.asarray(array, np.float32)) * gain
    if values.ndim == 3 and values.shape[2] == 2:
        values = np.pad(values, ((0, 0), (0, 0), (0, 1)))
    if values.ndim == 3:
        values = values[..., 0] if values.shape[2] == 1 else values[..., :3]
    levels = np.rint((values + 0.5 if signed else values).clip(0, 1) * (2**bits - 1))
    return np.ascontiguousarray(levels, {8: np.uint8, 16: np.uint16}[bits])


def write_png(
    path: str | os.PathLike[str],
    array: np.ndarray,
    signed: bool = False,
    *,
    gain: float = 1.0,
    bits: int = 8,
) -> None:
    """Write `to_display(array)` with 8 or 16 bits a channel."""
    Path(path).write_bytes(png_bytes(to_display(array, signed, gain=gain, bits=bits)))


def png_bytes(levels: np.ndarray) -> bytes:
    import imagecodecs

    # Photographs repeat little: this is thrice as fast as the search for matches, and no larger.
    quick = {"filter": imagecodecs.PNG.FILTER.SUB, "strategy": imagecodecs.PNG.STRATEGY.RLE}
    return bytes(imagecodecs.png_encode(levels, level=1, **quick))


def write_tiff(
    path: str | os.PathLike[str], array: np.ndarray, dtype: DTypeLike = np.float32
) -> None:
    """Write a picture's values as they are."""
    values = array.astype(dtype, copy=False) if _is_dask(array) else np.asarray(array, dtype)
    if values.ndim == 3 and values.shape[2] == 1:
        values = values[..., 0]
    save_tiff(
        path,
        values,
        photometric="rgb" if values.shape[2:] == (3,) else "minisblack",
        planarconfig="contig" if values.ndim == 3 else None,
    )


def save_tiff(
    path: str | os.PathLike[str], values: Any, *, in_tiles: bool = True, **options: Any
) -> None:
    """Write as `tifffile.imwrite` does. A Dask array is written by tiles, or else by planes."""
    import tifffile

    if _is_dask(values):
        options |= {"shape": values.shape, "dtype": values.dtype}
        options |= {"bigtiff": values.nbytes > _CLASSIC_BYTES}
        options |= {"tile": (_TILE, _TILE)} if in_tiles else {}
        has_samples = options.get("planarconfig") == "contig"
        values = _tiles(values, has_samples=has_samples) if in_tiles else planes(values)
    tifffile.imwrite(path, values, **options)


def _is_dask(values: object) -> bool:
    return hasattr(values, "dask")


def _tiles(values: Any, *, has_samples: bool) -> Iterator[np.ndarray]:
    """Yield the tiles of a TIFF, page after page and row after row."""
    pages = values.ndim - 2 - has_samples
    lone = tuple(axis for axis in range(pages) if values.shape[axis] == 1)
    values, pages = values.squeeze(lone), pages - len(lone)

    def read(region: Region) -> np.ndarray:
        return values[region].compute(scheduler="synchronous")

    image = Lazy(values.shape, read, values.chunksize, values.dtype)
    stream = streamed(image.shape, partial(bands, image), image.dtype)
    for region in regions(image.shape, [*[1] * pages, _TILE, _TILE]):
        yield stream[region][(0,) * pages]

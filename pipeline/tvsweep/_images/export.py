"""Writing images: PNG to look at, float TIFF to compute with."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike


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
    import tifffile

    values = np.asarray(array, dtype)
    if values.ndim == 3 and values.shape[2] == 1:
        values = values[..., 0]
    tifffile.imwrite(
        path,
        values,
        photometric="rgb" if values.shape[2:] == (3,) else "minisblack",
        planarconfig="contig" if values.ndim == 3 else None,
    )

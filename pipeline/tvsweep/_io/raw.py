"""The values that a format's module is given and returns: requests, layouts, pages and outputs."""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tvsweep._core.errors import InputError, TooLargeError
from tvsweep._core.image import Geometry
from tvsweep._core.regions import Sliceable
from tvsweep._io.display import Display

MAX_PIXELS = 250_000_000
LEAST_TILE = 16
_USUAL_TILE = {2: 2048, 3: 256}  # by the number of axes; larger ones are hardly faster
ALPHA_NOTE = "the alpha channel was dropped"


class NoImageError(InputError):
    """A sound data file that holds something other than an image."""


class NeedsHelpError(InputError):
    """A sound file that takes an option or a library to read. In a folder it is passed over."""


@dataclass(frozen=True)
class Request:
    """The page to decode, and the settings and limits for doing so."""

    page: int = 0
    max_pixels: int = MAX_PIXELS
    channel_axis: int | None = None
    page_axis: int | None = None
    axes: str | None = None
    volume: bool | None = None
    variable: str | None = None
    crop: tuple[int, ...] | None = None
    matrix: bool = False  # a kernel, which may be a single row
    by_region: bool = False  # a page's values may be Lazy, and then of any size

    def check_size(self, *sides: int, tiled_axes: int = 0) -> None:
        """Refuse an image by its header, before memory is spent on it.

        `tiled_axes` is the number of its spatial axes, if it could be read by region instead.
        """
        if (size := math.prod(map(int, sides))) <= self.max_pixels:
            return
        remedy = f"Raise it with limits.pixels={size}."
        axes = ("zyx"[-tiled_axes:] + "c")[: len(sides)]
        if tiled_axes and (side := fitting_tile(Geometry(sides, axes), self.max_pixels)):
            remedy = f"Solve it in tiles with solver.tile={side}, or raise limits.pixels={size}."
        elif self.by_region:
            remedy = (
                "It cannot be read by region, as a tiled TIFF or a Zarr in small chunks can, "
                f"without image.shrink and image.max_size. {remedy}"
            )
        raise TooLargeError(
            f"{'×'.join(map(str, sides))} pixels is over the limit of {self.max_pixels:,}.\n"
            + remedy
        )

    def check_page(self, pages: int) -> None:
        """Refuse a page that the file does not have."""
        if not 0 <= self.page < pages:
            raise InputError(f"there is no page {self.page}: the last is page {pages - 1}.")

    def window(self, rows: int, columns: int) -> tuple[slice, slice]:
        """The rows and the columns that the crop keeps."""
        crop = self.crop or (rows, columns)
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
        return slice(top, top + height), slice(left, left + width)


def fitting_tile(geometry: Geometry, most: float) -> int | None:
    """The side to recommend for tiles that may hold `most` values, if any will do."""
    usual = _USUAL_TILE[geometry.spatial_ndim]
    sides = (usual >> halvings for halvings in range(usual.bit_length()))
    return next((n for n in sides if n >= LEAST_TILE and geometry.tile(n).size <= most), None)


@dataclass(frozen=True)
class Layout:
    """The way that a file holds its array: all that is needed to write another like it.

    It is kept in a sweep's store, so it holds JSON values and nothing that identifies a person.
    """

    format: str
    # A letter of "tczyx" for each axis. An axis of length 1 that means nothing has a digit.
    dims: str
    shape: tuple[int, ...]
    spacing: dict[str, float] = field(default_factory=dict)  # by axis, where the file says
    unit: str | None = None  # of the spacing
    header: dict[str, Any] = field(default_factory=dict)  # the format's own geometry
    # From a TIFF's stored numbers, which are what is scaled and solved, to physical values.
    slope: float | list[float] = 1.0
    intercept: float | list[float] = 0.0

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def shown_dims(self) -> str:
        """The axes that a user sees: y, x, and any other that is longer than 1."""
        return "".join(dim for dim, size in self.sizes.items() if size > 1 or dim in "yx")


@dataclass
class Raw:
    """One page as stored: upright, (H, W) or (H, W, C), without alpha. A volume has z in front."""

    values: Sliceable  # missing pixels are NaN, or masked
    full_scale: float | None = None  # the stored value of white; None takes it from the type
    pages: int = 1
    notes: list[str] = field(default_factory=list)
    volume: bool = False
    layout: Layout | None = None
    start: dict[str, int] = field(default_factory=dict)  # its place along the file's axes

    @property
    def white(self) -> float:
        integral = self.values.dtype.kind in "iu"
        return float(self.full_scale or (np.iinfo(self.values.dtype).max if integral else 1))


def upright(values: np.ndarray, orientation: object) -> np.ndarray:
    """Apply an EXIF or TIFF orientation, 1 to 8. Any other value changes nothing."""
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        values = values[::-1]
    if orientation in (2, 3, 6, 7):
        values = values[:, ::-1]
    return values


def as_stored(values: np.ndarray, orientation: Any) -> np.ndarray:
    """The inverse of `upright`."""
    return upright(values, {6: 8, 8: 6}.get(orientation, orientation))


def grey_if_neutral(values: np.ndarray) -> np.ndarray:
    """Reduce a palette image that uses only greys to one channel. A palette is RGB even then."""
    return values[..., 0] if (values == values[..., :1]).all() else values


def cmyk_to_rgb(inks: np.ndarray, full_scale: float) -> np.ndarray:
    """RGB in [0, 1], with no colour management."""
    light = 1 - np.divide(inks, full_scale, dtype=np.float32)
    return light[..., :3] * light[..., 3:4]


@contextmanager
def captured_log(name: str) -> Iterator[list[logging.LogRecord]]:
    """Collect what a decoder logs on this thread, instead of letting it be printed."""
    records: list[logging.LogRecord] = []
    thread = threading.get_ident()

    def divert(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            records.append(record)
        return record.thread != thread

    logger = logging.getLogger(name)
    logger.addFilter(divert)
    try:
        yield records
    finally:
        logger.removeFilter(divert)


@dataclass(frozen=True)
class Output:
    # With every axis of the layout, in its order and in the file's units. A Dask array, if large.
    values: np.ndarray
    layout: Layout
    starts: dict[str, int]  # where the page and the crop begin
    steps: dict[str, float]  # how many of the file's pixels one of these spans
    is_tiled: bool = False  # even one plane may be too large to hold
    display: Display = field(default_factory=Display)

    @property
    def is_whole(self) -> bool:
        """Whether it has a value for each one of the file's array."""
        is_moved = any(self.starts.values()) or any(step != 1 for step in self.steps.values())
        return self.values.shape == tuple(self.layout.shape) and not is_moved

    def step(self, dim: str) -> float:
        return self.steps.get(dim, 1.0)

    def first(self, dim: str) -> float:
        """The centre of the first pixel, as an index into the file's pixels."""
        return self.starts.get(dim, 0) + (self.step(dim) - 1) / 2

    @property
    def spacing(self) -> dict[str, float]:
        return {dim: side * self.step(dim) for dim, side in self.layout.spacing.items()}

    def compact(self) -> tuple[np.ndarray, str]:
        """The values and their axes, without the axes that were cut down to one page."""
        layout = self.layout
        cut = [
            axis
            for axis, dim in enumerate(layout.dims)
            if dim not in "yx" and self.values.shape[axis] == 1 < layout.shape[axis]
        ]
        dims = "".join(dim for axis, dim in enumerate(layout.dims) if axis not in cut)
        return self.values.squeeze(tuple(cut)), dims

    def arranged(self, order: str) -> np.ndarray:
        """The values with exactly the axes of `order`, which has all that are longer than 1."""
        dims = self.layout.dims
        sizes = dict(zip(dims, self.values.shape, strict=True))
        axes = sorted(range(len(dims)), key=lambda axis: order.find(dims[axis]))
        return self.values.transpose(axes).reshape([sizes.get(dim, 1) for dim in order])

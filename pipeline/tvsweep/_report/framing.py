"""Chooses the pixels of an image that the report holds."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from tvsweep._core.regions import Lazy, Region, Sliceable, regions, shape_of
from tvsweep._results.display import LONGEST_SIDE, Display

FARTHEST_LEVEL = 8000  # so that sums and differences of levels fit in int16
_SAMPLE_SIDE = 128
# An image that is never held whole is read in parts of this side, by so many threads.
READ_SIDE, _READERS = 1024, 4
_FOCUS_RADIUS = 200
# Real pixels all over are worth a coarser slider.
_WHOLE_IMAGE_ALLOWANCE = 1.5
# Of the pixels of an image that is too large, this share goes to its reduced copy.
_OVERVIEW_SHARE, _OVERVIEW_SHARE_WITH_NOISE = 0.6, 0.3


@dataclass(frozen=True)
class Tile:
    """A grid of `height` × `width` samples, each the mean of `down` × `across` pixels."""

    top: int
    left: int
    height: int
    width: int
    down: int = 1
    across: int = 1
    section: int = 0  # of the display
    is_window: bool = False  # of real pixels, over a reduced copy

    def cut(self, plane: Sliceable, less: Sliceable | None = None) -> np.ndarray:
        """Cut (channel, row, column) out of (row, column, channel). A block half missing is NaN.

        With `less`, the tile is of the difference, and the rest of that is never computed.
        """
        if not isinstance(plane, Lazy):
            return self.cut_at_once(plane, less)
        values = np.empty((plane.shape[2], self.height, self.width), np.float32)
        sides = [max(1, READ_SIDE // step) for step in (self.down, self.across)]

        def fill(region: Region) -> None:
            (rows, columns), (height, width) = region, shape_of(region)
            top, left = self.top + rows.start * self.down, self.left + columns.start * self.across
            piece = Tile(top, left, height, width, self.down, self.across)
            values[:, rows, columns] = piece.cut_at_once(plane, less)

        with ThreadPoolExecutor(_READERS) as pool:
            list(pool.map(fill, regions(values.shape[1:], sides)))
        return values

    def cut_at_once(self, plane: Sliceable, less: Sliceable | None) -> np.ndarray:
        """As `cut`, in one read."""
        rows = slice(self.top, self.top + self.height * self.down)
        columns = slice(self.left, self.left + self.width * self.across)
        part = plane[rows, columns] if less is None else plane[rows, columns] - less[rows, columns]
        if (count := self.down * self.across) > 1:
            if np.isnan(sums := self._sums(part)).any():
                known = self._sums((~np.isnan(part)).astype(np.float32))
                part = self._sums(np.nan_to_num(part)) / np.where(2 * known > count, known, np.nan)
            else:
                part = sums / count
        return np.moveaxis(part, 2, 0)

    def _sums(self, part: np.ndarray) -> np.ndarray:
        rows = part.reshape(self.height, self.down, *part.shape[1:]).sum(axis=1)
        # Several times faster than a sum over the middle axis of a reshaped array.
        return np.asarray(sum(rows[:, start :: self.across] for start in range(self.across)))


@dataclass(frozen=True)
class Framing:
    """The tiles of an image: each section whole, or a reduced copy and a window of real pixels."""

    display: Display
    tiles: tuple[Tile, ...]
    focus: tuple[int, int]  # the row and column that zooming shows first

    @property
    def is_reduced(self) -> bool:
        return any(tile.is_window for tile in self.tiles)

    def values(self, image: Sliceable) -> np.ndarray:
        """The tiles end to end."""
        planes = _planes(self.display, image)
        return np.concatenate([tile.cut(planes[tile.section]).ravel() for tile in self.tiles])

    def levels(self, values: np.ndarray, *, signed: bool = False) -> np.ndarray:
        """Convert values to whole grey levels, not clipped to the screen's. Missing ones are 0."""
        levels = self.display.levels(values, signed=signed)
        np.clip(levels, -FARTHEST_LEVEL, FARTHEST_LEVEL, out=levels)
        levels[np.isnan(levels)] = 0
        return np.rint(levels, out=levels).astype(np.int16)


def frame(display: Display, f: Sliceable, pixels: float, *, v_is_noise: bool) -> Framing:
    """The framing of `f` that has about so many pixels, or fewer."""
    planes = _planes(display, f)
    kept = pixels / sum(section.height * section.width for section in display.sections)
    share = _OVERVIEW_SHARE_WITH_NOISE if v_is_noise else _OVERVIEW_SHARE
    found = [_tiles(plane, number, kept, share) for number, plane in enumerate(planes)]
    return Framing(display, tuple(tile for tiles, _ in found for tile in tiles), found[0][1])


def _planes(display: Display, image: Sliceable) -> list[Sliceable]:
    return [display.cut(image, section) for section in display.sections]


def _tiles(
    plane: Sliceable, section: int, kept: float, overview_share: float
) -> tuple[list[Tile], tuple[int, int]]:
    """Tiles that hold about the share `kept` of its pixels; and the place to look at first."""
    height, width = plane.shape[:2]
    if kept * _WHOLE_IMAGE_ALLOWANCE >= 1 and max(height, width) <= LONGEST_SIDE:
        return [Tile(0, 0, height, width, section=section)], (height // 2, width // 2)
    pixels = kept * height * width
    factor = math.ceil(max((overview_share * kept) ** -0.5, max(height, width) / LONGEST_SIDE))
    down, across = min(factor, height), min(factor, width)
    overview = Tile(0, 0, height // down, width // across, down, across, section)
    spent = min(overview.height * overview.width, overview_share * pixels)
    side = min(max(math.isqrt(int(pixels - spent)), 1), LONGEST_SIDE)
    row, column = (
        (height // 2, width // 2) if isinstance(plane, Lazy) else _busiest_place(plane[()])
    )
    rows, columns = min(side, height), min(side, width)
    top = min(max(row - rows // 2, 0), height - rows)
    left = min(max(column - columns // 2, 0), width - columns)
    window = Tile(top, left, rows, columns, section=section, is_window=True)
    return [overview, window], (row, column)


def _busiest_place(plane: np.ndarray) -> tuple[int, int]:
    """The place where neighbouring pixels differ most, which is where the texture is."""
    rows, columns = (np.arange(0, n, math.ceil(n / _SAMPLE_SIDE) | 1) for n in plane.shape[:2])
    before = plane[np.ix_(np.maximum(rows - 1, 0), np.maximum(columns - 1, 0))]
    # The root makes much fine texture count for more than a few strong edges.
    activity = np.sqrt(np.nansum(np.abs(plane[np.ix_(rows, columns)] - before), axis=2))
    totals = _nearness(rows) @ activity @ _nearness(columns)
    row, column = np.unravel_index(totals.argmax(), totals.shape)
    return int(rows[row]), int(columns[column])


def _nearness(places: np.ndarray) -> np.ndarray:
    return np.maximum(0, 1 - np.abs(places - places[:, None]) / _FOCUS_RADIUS)

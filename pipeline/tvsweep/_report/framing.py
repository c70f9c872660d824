"""Which pixels of an image the report holds, and on what scale of grey."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

WHITE = 255
_FARTHEST_LEVEL = 8000  # so that sums and differences of levels fit in int16
_LONGEST_SIDE = 4096  # of a canvas that every browser will draw
_SAMPLE_SIDE = 128
_FOCUS_RADIUS = 200


@dataclass(frozen=True)
class Tile:
    """`height` × `width` samples, each the mean of a block of `down` × `across` pixels."""

    top: int
    left: int
    height: int
    width: int
    down: int = 1
    across: int = 1

    def cut(self, image: np.ndarray) -> np.ndarray:
        """(channel, row, column), from (row, column, channel)."""
        part = image[self.top :, self.left :][: self.height * self.down, : self.width * self.across]
        if self.down * self.across > 1:
            rows = part.reshape(self.height, self.down, *part.shape[1:]).sum(axis=1)
            # Several times faster than a sum over the middle axis of a reshaped array.
            blocks = sum(rows[:, start :: self.across] for start in range(self.across))
            part = np.divide(blocks, self.down * self.across)
        return np.moveaxis(part, 2, 0)


@dataclass(frozen=True)
class Framing:
    """The whole image in one tile; or a reduced copy, and then a window of real pixels."""

    tiles: tuple[Tile, ...]
    focus: tuple[int, int]  # the row and column that zooming shows first
    channels: int
    black: float
    white: float

    def levels(self, image: np.ndarray, *, signed: bool = False) -> np.ndarray:
        """The tiles end to end, in grey levels that are not clipped to the screen's range."""
        planes = np.atleast_3d(image)[..., : self.channels]
        values = np.concatenate([tile.cut(planes).ravel() for tile in self.tiles])
        if self.black and not signed:
            values -= self.black
        values *= WHITE / (self.white - self.black)
        np.clip(values, -_FARTHEST_LEVEL, _FARTHEST_LEVEL, out=values)
        return np.rint(values, out=values).astype(np.int16)


def shown_channels(shape: tuple[int, ...]) -> int:
    return min(3, math.prod(shape[2:]))


def frame(f: np.ndarray, pixels: float) -> Framing:
    """The framing of `f` that has about so many pixels, or fewer."""
    height, width = f.shape[:2]
    channels = shown_channels(f.shape)
    # Real pixels all over are worth a coarser slider.
    if height * width <= 1.5 * pixels and max(height, width) <= _LONGEST_SIDE:
        return Framing(
            (Tile(0, 0, height, width),), (height // 2, width // 2), channels, *grey_scale(f)
        )
    reduced = math.sqrt(height * width / (0.6 * pixels))
    factor = math.ceil(max(reduced, max(height, width) / _LONGEST_SIDE))
    down, across = min(factor, height), min(factor, width)
    overview = Tile(0, 0, height // down, width // across, down, across)
    side = math.isqrt(int(pixels) - min(overview.height * overview.width, int(0.6 * pixels)))
    row, column = _busiest_place(f)
    rows, columns = min(side, height), min(side, width)
    top = min(max(row - rows // 2, 0), height - rows)
    left = min(max(column - columns // 2, 0), width - columns)
    tiles = (overview, Tile(top, left, rows, columns))
    return Framing(tiles, (row, column), channels, *grey_scale(f))


def grey_scale(f: np.ndarray) -> tuple[float, float]:
    """The values to show as black and white: 0 and 1, unless that would hide the picture."""
    sample = f[_sparse(f)]
    low, high = float(sample.min()), float(sample.max())
    in_range = 0 <= sample.mean() <= 1 and sample.std() <= 1.5
    if high - low < 1e-30 or (in_range and high - low >= 0.1):
        return 0.0, 1.0
    return low, high


def _sparse(f: np.ndarray) -> tuple[slice, ...]:
    return tuple(slice(0, side, math.ceil(side / _SAMPLE_SIDE) | 1) for side in f.shape[:2])


def _busiest_place(f: np.ndarray) -> tuple[int, int]:
    """Where neighbouring pixels differ most, which is where the texture is."""
    rows, columns = (np.arange(s.stop)[s] for s in _sparse(f))
    before = f[np.ix_(np.maximum(rows - 1, 0), np.maximum(columns - 1, 0))]
    # The root makes much fine texture count for more than a few strong edges.
    activity = np.sqrt(np.atleast_3d(np.abs(f[np.ix_(rows, columns)] - before)).sum(axis=2))
    totals = _nearness(rows) @ activity @ _nearness(columns)
    row, column = np.unravel_index(totals.argmax(), totals.shape)
    return int(rows[row]), int(columns[column])


def _nearness(places: np.ndarray) -> np.ndarray:
    return np.maximum(0, 1 - np.abs(places - places[:, None]) / _FOCUS_RADIUS)

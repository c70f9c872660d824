"""Reduced copies of pictures that are too large to read for each view."""

from __future__ import annotations

import math

import numpy as np

from tvsweep._core.regions import Region, Sliceable, regions, shape_of
from tvsweep._report.framing import READ_SIDE, Tile
from tvsweep._store import Store

# Of a reduced copy. A view that is any closer covers a small part of the picture.
LONGEST_SIDE = 2048
# The values that are read before the page gets an answer: under 0.2 s of work.
VALUES_A_TURN = 2**24


def reduction(shape: tuple[int, ...]) -> int:
    """The power of two by which a picture's copy is reduced. The page asks for such steps."""
    return 2 ** max(0, math.ceil(math.log2(max(shape[:2]) / LONGEST_SIDE)))


class CoarseLevel:
    """The means of blocks of a picture (row, column, channel), or of its difference from another.

    It is read in turns, each of parts from all over the picture, so the first already shows it all.
    """

    def __init__(self, plane: Sliceable, less: Sliceable | None, chunk: int) -> None:
        self._plane, self._less = plane, less
        self.step = step = reduction(plane.shape)
        height, width = (side // step for side in plane.shape[:2])
        self._means = np.empty((height, width, plane.shape[2]), np.float32)
        self.nbytes = self._means.nbytes
        # Whole chunks where that can be, so that none is read twice.
        self._side = side = max(1, min(math.lcm(chunk, step), READ_SIDE) // step)
        self._parts = list(regions((height, width), (side, side)))
        self._parts.sort(key=lambda part: _interlaced(*self._place(part)))
        counts = -(-height // side), -(-width // side)
        self._is_unread = np.ones(counts, bool)
        self._part_means = np.empty((*counts, plane.shape[2]), np.float32)

    def read_more(self, tile: Tile, store: Store) -> None:
        """Read this tile's share of a turn."""
        share = (
            tile.height * tile.down * tile.width * tile.across / math.prod(self._plane.shape[:2])
        )
        values = (self._side * self.step) ** 2 * self._plane.shape[2]
        done = int((~self._is_unread).sum())
        parts = self._parts[done : done + math.ceil(share * VALUES_A_TURN / values)]
        store.map(self._read, parts)
        for part in parts:  # only now, since a damaged one raises
            self._is_unread[self._place(part)] = False

    def read_all(self) -> bytes:
        """Read the whole picture, and return the copy as `restore` takes it."""
        whole = Tile(0, 0, *self._means.shape[:2], self.step, self.step)
        return np.moveaxis(whole.cut(self._plane, self._less), 0, 2).astype("<f4").tobytes()

    def restore(self, data: bytes) -> None:
        if len(data) == self.nbytes:
            self._means = np.frombuffer(data, "<f4").reshape(self._means.shape)
            self._is_unread[:] = False

    def _read(self, part: Region) -> None:
        (rows, columns), (height, width), step = part, shape_of(part), self.step
        block = Tile(rows.start * step, columns.start * step, height, width, step, step)
        self._means[part] = means = np.moveaxis(block.cut_at_once(self._plane, self._less), 0, 2)
        sums, known = np.nansum(means, axis=(0, 1)), (~np.isnan(means)).sum(axis=(0, 1))
        self._part_means[self._place(part)] = sums / np.where(known, known, np.nan)

    @property
    def share_read(self) -> float:
        return 1 - float(self._is_unread.mean())

    def cut(self, tile: Tile) -> np.ndarray:
        """As `Tile.cut`. Until all is read, a sample is the mean of the nearest part that is."""
        step = self.step
        top, left, down, across = (n // step for n in (tile.top, tile.left, tile.down, tile.across))
        if not self._is_unread.any():
            return Tile(top, left, tile.height, tile.width, down, across).cut(self._means)
        from scipy.ndimage import distance_transform_edt  # slow to import, and no run needs it

        nearest = distance_transform_edt(
            self._is_unread, return_distances=False, return_indices=True
        )
        rows = (top + down * np.arange(tile.height)) // self._side
        columns = (left + across * np.arange(tile.width)) // self._side
        return np.moveaxis(self._part_means[tuple(nearest)][rows][:, columns], 2, 0)

    def _place(self, part: Region) -> tuple[int, int]:
        return part[0].start // self._side, part[1].start // self._side


def _interlaced(row: int, column: int) -> list[tuple[int, int]]:
    """A key that puts every 2ⁿth row and column before those in between, as in Bayer's dither."""
    return [((row ^ column) >> bit & 1, row >> bit & 1) for bit in range(16)]

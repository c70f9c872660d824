"""How an image is cut into tiles, and how far each looks beyond its own pixels."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

Box = tuple[slice, ...]  # along the spatial axes, each with a start and a stop

# A halo is this share of a tile's side, by the number of axes. It then adds about half to the work.
_HALO_SHARES = {1: 1 / 8, 2: 1 / 8, 3: 1 / 16}
# A narrower halo allows too few exact steps in a round, and a wider one saves no more rounds.
_HALOS = (8, 64)
# A wide hole takes thousands of steps, in rounds that the halo limits. So its image gets at least
# the halo of the recommended tiles.
_HALOS_WITH_HOLES = {1: 64, 2: 64, 3: 16}


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in box)


def within(box: Box, outer: Box) -> Any:
    """The box as an index into an array whose last axes hold `outer`."""
    pairs = zip(box, outer, strict=True)
    return ..., *(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)


def overlap(first: Box, second: Box) -> Box:
    pairs = zip(first, second, strict=True)
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)


@dataclass(frozen=True)
class Tiling:
    """Tiles of one side over an image's spatial `shape`, numbered in C order.

    A tile's *core* is the pixels that it owns, and its *window* is the core with a halo around it.
    """

    shape: tuple[int, ...]
    side: int
    wide_holes: bool = False  # whether the image has one that a usual halo cannot see across

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(math.ceil(size / self.side) for size in self.shape)

    @property
    def count(self) -> int:
        return math.prod(self.counts)

    @property
    def halo(self) -> int:
        ndim = len(self.shape)
        least = _HALOS_WITH_HOLES[ndim] if self.wide_holes else _HALOS[0]
        return min(max(round(self.side * _HALO_SHARES[ndim]), least), _HALOS[1])

    def core(self, tile: int) -> Box:
        places = (tile // math.prod(self.counts[k + 1 :]) % n for k, n in enumerate(self.counts))
        pairs = zip(places, self.shape, strict=True)
        return tuple(slice(k * self.side, min((k + 1) * self.side, size)) for k, size in pairs)

    def window(self, tile: int, margin: int | None = None) -> Box:
        """The core with the halo, or with another margin, as far as the image goes."""
        reach = self.halo if margin is None else margin
        return tuple(
            slice(max(span.start - reach, 0), min(span.stop + reach, size))
            for span, size in zip(self.core(tile), self.shape, strict=True)
        )

    def faces(self, tile: int) -> list[Box]:
        """The parts of a core that lie in the windows of the tiles beside it."""
        core, faces = self.core(tile), []
        for axis, (span, size) in enumerate(zip(core, self.shape, strict=True)):
            ends = [slice(0, span.start + self.halo)] if span.start > 0 else []
            if span.stop < size:
                ends.append(slice(span.stop - self.halo, size))
            faces += [overlap(core, (*core[:axis], end, *core[axis + 1 :])) for end in ends]
        return faces

    def touching(self, box: Box) -> list[int]:
        """The tiles whose cores meet a box."""
        spans = (range(span.start // self.side, math.ceil(span.stop / self.side)) for span in box)
        strides = [math.prod(self.counts[k + 1 :]) for k in range(len(self.counts))]
        return [
            sum(k * stride for k, stride in zip(place, strides, strict=True))
            for place in itertools.product(*spans)
        ]

    def around(self, tiles: Iterable[int]) -> list[int]:
        """These tiles, and all that they touch."""
        return sorted({near for tile in tiles for near in self.touching(self.window(tile, 1))})

"""Lossless coding of a chain's pictures. frames.js decodes them.

Pictures at neighbouring λ differ by a grey level or two. Each is therefore coded as its difference
from those already coded on either side, which takes one or two bits a value: less than JPEG, and
with none of the artefacts that would pass for texture.
"""

from __future__ import annotations

import heapq
import zlib
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tvsweep._report.page import as_text

ORIGIN = -1  # the index of the picture at λ = 0, which the page always has
_SAMPLE_STEP = 97


class Coded(NamedTuple):
    """A picture, less the mean of the pictures at two other indices, rounded down."""

    first: int
    second: int
    residue: str


class CodedPictures:
    """The pictures of one variable along λ, coded in any order."""

    def __init__(self, origin: np.ndarray) -> None:
        self._levels = {ORIGIN: origin}

    def add(self, index: int, levels: np.ndarray) -> Coded:
        known = self._levels
        below = max(i for i in known if i < index)
        above = min((i for i in known if i > index), default=below)

        def residue(pair: tuple[int, int], step: int = 1) -> np.ndarray:
            return levels[::step] - ((known[pair[0]][::step] + known[pair[1]][::step]) >> 1)

        pairs = [(below, above), (below, below), (above, above)]
        pair = min(pairs, key=lambda pair: np.abs(residue(pair, _SAMPLE_STEP)).sum())
        known[index] = levels
        return Coded(*pair, _deflate(residue(pair)))


def code_alone(levels: np.ndarray) -> str:
    """Code a picture by the differences between successive values."""
    return _deflate(np.diff(levels, prepend=np.int16(0)))


def code_mask(mask: np.ndarray) -> str:
    return _deflate(mask.astype(np.int8))


def by_importance(available: Sequence[int], centre: int, best: int | None) -> Iterator[int]:
    """Order the indices so that any first few span the path and crowd around `centre`."""
    middle = min(range(len(available)), key=lambda p: abs(available[p] - centre))
    also = [available.index(best)] if best is not None and best in available else []
    first = list(dict.fromkeys([middle, *also, len(available) - 1, 0]))
    yield from (available[position] for position in first)
    gaps: list[tuple[float, int, int]] = []

    def note_gap(low: int, high: int) -> None:
        if high - low > 1:
            distance = abs((low + high) / 2 - middle) / len(available)
            heapq.heappush(gaps, (-(high - low) / (1 + 6 * distance), low, high))

    for low, high in pairwise(sorted(first)):
        note_gap(low, high)
    while gaps:
        _, low, high = heapq.heappop(gaps)
        position = (low + high) // 2
        yield available[position]
        note_gap(low, position)
        note_gap(position, high)


def _deflate(values: np.ndarray) -> str:
    """Compress values as their signed low bytes, and then the high bytes if any is needed."""
    low = values.astype(np.int8)
    planes = [low]
    if values.min() < -128 or values.max() > 127:
        planes.append(((values - low) >> 8).astype(np.int8))
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    return as_text(b"".join([*(packer.compress(plane.data) for plane in planes), packer.flush()]))

"""Cuts a picture into chunks, and puts it together again."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import product

import numpy as np

from tvsweep._core.image import Geometry
from tvsweep._core.metadata import ArrayMetadata, ChainMetadata
from tvsweep._core.regions import Region, Sliceable
from tvsweep._store import chunks

ChunkIndex = tuple[int, ...]  # a chunk's position in the grid
# Gives a cell's bytes, and the file to blame if they are bad.
Fetch = Callable[[ChunkIndex], tuple[bytes | None, str]]

# The largest chunk of a picture: ordinary images are one file, and Blosc stops at 2 GiB.
_BAND_BYTES = 2**26
# The side of a chunk under tiles, by the number of axes. A halo or a view then reads little extra.
_CHUNK_SIDES = {2: 256, 3: 64}


def tile_chunk(geometry: Geometry, tile: int | None) -> list[int]:
    """A shape of chunks that divides the tiles, so that each has one writer. Or else empty."""
    if not tile:
        return []
    wanted = _CHUNK_SIDES[geometry.spatial_ndim]
    side = next(n for n in range(min(tile, wanted * 3 // 4 + 1), tile + 1) if tile % n == 0)
    return list(geometry.tile(side).shape)


class ChunkGrid:
    """The chunks of an image. By default one, unless it must be cut along its first axis.

    `slot` is the position along `lam`, or None for an input.
    """

    def __init__(
        self, geometry: Geometry, dtype: str = "float32", chunk: Sequence[int] = ()
    ) -> None:
        self.shape, self.dims, self.dtype = (shape := geometry.shape), geometry.dims, dtype
        rows = max(1, _BAND_BYTES // (4 * math.prod(shape[1:])))
        self.chunk = tuple(chunk or (min(rows, shape[0]), *shape[1:]))
        self.counts = tuple(-(-size // side) for size, side in zip(shape, self.chunk, strict=True))

    @staticmethod
    def of(metadata: ArrayMetadata) -> ChunkGrid:
        """The grid of a chain's pictures, or of an input's."""
        dtype = metadata.dtype if isinstance(metadata, ChainMetadata) else "float32"
        return _shared(metadata.geometry, dtype, tuple(metadata.chunks))

    def document(self, slots: int | None = None) -> bytes:
        if slots is None:
            return _input_document(self.shape, self.chunk, self.dtype, self.dims)
        return chunks.array_document(
            (slots, *self.shape), (1, *self.chunk), self.dtype, ("lam", *self.dims)
        )

    def cells(self, region: Region | None = None) -> Iterator[ChunkIndex]:
        """The chunks that hold part of the region, in C order."""
        spans = zip(self._spans(region), self.chunk, strict=True)
        return product(*(range(s.start // side, -(-s.stop // side)) for s, side in spans))

    def box(self, cell: ChunkIndex) -> Region:
        sides = zip(cell, self.chunk, self.shape, strict=True)
        return tuple(slice(n * side, min((n + 1) * side, size)) for n, side, size in sides)

    @staticmethod
    def chunk_name(cell: ChunkIndex, slot: int | None = None) -> str:
        return ".".join(map(str, ("c", *cell) if slot is None else ("c", slot, *cell)))

    def encode_cell(self, block: np.ndarray) -> bytes:
        """Compress the part of an image that lies in one chunk's box."""
        if block.shape != self.chunk:
            padded = chunks.blank(self.chunk, self.dtype)
            padded[tuple(map(slice, block.shape))] = block
            block = padded
        return chunks.encode(block, self.dtype)

    def encode(self, image: Sliceable) -> Iterator[tuple[str, bytes]]:
        for cell in self.cells():
            yield self.chunk_name(cell), self.encode_cell(image[self.box(cell)])

    def assemble(self, fetch: Fetch, region: Region | None = None) -> np.ndarray:
        spans = self._spans(region)
        image = np.empty([len(span) for span in spans], self.dtype)
        for cell in self.cells(region):
            data, file = fetch(cell)
            try:
                block = chunks.decode(data, self.chunk, self.dtype)
            except chunks.DamagedError as error:
                raise chunks.DamagedError(
                    f"{file} is {error}. "
                    "Delete it if it exists, and run the sweep again to recompute it."
                ) from None
            source, target = [], []
            for span, side in zip(spans, self.box(cell), strict=True):
                start, stop = max(span.start, side.start), min(span.stop, side.stop)
                source.append(slice(start - side.start, stop - side.start))
                target.append(slice(start - span.start, stop - span.start))
            image[tuple(target)] = block[tuple(source)]
        return image

    def _spans(self, region: Region | None) -> list[range]:
        spans = [range(size) for size in self.shape]
        for axis, part in enumerate(region or ()):
            spans[axis] = spans[axis][part]
            if spans[axis].step != 1:
                raise ValueError("A region has no steps.")
        return spans


# The chains of a sweep have a few shapes, and a reader may pass over many thousands of chains.
_shared = lru_cache(64)(ChunkGrid)
_input_document = lru_cache(64)(chunks.array_document)

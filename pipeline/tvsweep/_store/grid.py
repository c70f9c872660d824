"""How a picture is cut into chunks, and put together again."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from tvsweep._store import chunks
from tvsweep._store.backend import StorageBackend
from tvsweep._store.layout import axes_of

ChunkIndex = tuple[int, ...]  # a chunk's position in the grid
Region = tuple[slice, ...]  # over the leading axes, in steps of one
# Gives a cell's bytes, and the file to blame if they are bad.
Fetch = Callable[[ChunkIndex], tuple[bytes | None, str]]

# The largest chunk of a picture: ordinary images are one file, and Blosc stops at 2 GiB.
_BAND_BYTES = 2**26
# The side of a chunk under tiles, by the number of axes. A halo or a view then reads little extra.
_CHUNK_SIDES = {2: 256, 3: 64}


def tile_chunk(shape: Sequence[int], axes: str, tile: int) -> list[int]:
    """A shape of chunks that divides the tiles, so that each chunk has one writer."""
    spatial = len(axes.removesuffix("c"))
    wanted = _CHUNK_SIDES[spatial]
    side = next(n for n in range(min(tile, wanted * 3 // 4 + 1), tile + 1) if tile % n == 0)
    return [*(min(size, side) for size in shape[:spatial]), *shape[spatial:]]


class ChunkGrid:
    """The chunks of an image. By default one, unless it must be cut along its first axis.

    `slot` is the position along `lam`, or None for an input.
    """

    def __init__(
        self,
        shape: Sequence[int],
        axes: str,
        dtype: str = "float32",
        chunk: Sequence[int] | None = None,
    ) -> None:
        self.shape, self.dtype = tuple(shape), dtype
        self.dims = tuple("channel" if axis == "c" else axis for axis in axes)
        rows = max(1, _BAND_BYTES // (4 * math.prod(shape[1:])))
        self.chunk = tuple(chunk or (min(rows, shape[0]), *shape[1:]))
        self.grid = tuple(-(-size // side) for size, side in zip(shape, self.chunk, strict=True))

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> ChunkGrid:
        """Those of the chain or the input with these attributes."""
        dtype, chunk = attrs.get("dtype", "float32"), tuple(attrs.get("chunks") or ())
        return _shared(tuple(attrs["shape"]), axes_of(attrs), dtype, chunk)

    def document(self, slots: int | None = None) -> bytes:
        if slots is None:
            return _input_document(self.shape, self.chunk, self.dtype, self.dims)
        return chunks.array_document(
            (slots, *self.shape), (1, *self.chunk), self.dtype, ("lam", *self.dims)
        )

    def cells(self, region: Region | None = None) -> Iterator[ChunkIndex]:
        """Those that hold part of the region, in C order."""
        spans = zip(self._spans(region), self.chunk, strict=True)
        return product(*(range(s.start // side, -(-s.stop // side)) for s, side in spans))

    def box(self, cell: ChunkIndex) -> Region:
        sides = zip(cell, self.chunk, self.shape, strict=True)
        return tuple(slice(n * side, min((n + 1) * side, size)) for n, side, size in sides)

    @staticmethod
    def chunk_name(cell: ChunkIndex, slot: int | None = None) -> str:
        return ".".join(map(str, ("c", *cell) if slot is None else ("c", slot, *cell)))

    def chunk_names(self, slot: int | None = None) -> list[str]:
        return [self.chunk_name(cell, slot) for cell in self.cells()]

    def encode_cell(self, block: np.ndarray) -> bytes:
        """`block` is the image within one cell's box."""
        if block.shape != self.chunk:
            padded = chunks.blank(self.chunk, self.dtype)
            padded[tuple(map(slice, block.shape))] = block
            block = padded
        return chunks.encode(block, self.dtype)

    def encode(self, image: np.ndarray, slot: int | None = None) -> Iterator[tuple[str, bytes]]:
        for cell in self.cells():
            yield self.chunk_name(cell, slot), self.encode_cell(image[self.box(cell)])

    def read(
        self,
        folder: StorageBackend,
        array: str,
        slot: int | None = None,
        region: Region | None = None,
    ) -> np.ndarray:
        """From an array that has a file for each chunk."""

        def fetch(cell: ChunkIndex) -> tuple[bytes | None, str]:
            key = f"{array}/{self.chunk_name(cell, slot)}"
            return folder.get(key), f"{folder.location}/{key}"

        return self.assemble(fetch, region)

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

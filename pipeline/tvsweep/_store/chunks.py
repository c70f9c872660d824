"""Zarr 3 documents and chunks, as bytes.

A chain is some thirty small arrays. Through zarr-python each costs milliseconds to create and to
write, which is more than a small solve, so the few layouts used here are encoded directly. The
tests read every one back with zarr-python and xarray.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc, VLenUTF8, blosc

from tvsweep._core.errors import DamagedError
from tvsweep._core.image import Geometry
from tvsweep._core.metadata import ArrayMetadata, ChainMetadata
from tvsweep._core.regions import Region, Sliceable

# Blosc's own threads would oversubscribe the workers, and they take a global lock.
blosc.use_threads = False

STRING = "string"
_GROUP_CRC = "attributes_crc32c"
_LEVEL = 5
_BLOSC = Blosc(cname="lz4", clevel=_LEVEL, shuffle=Blosc.SHUFFLE)
_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_CRC = {"name": "crc32c"}
_FILL: dict[str, object] = {"bool": False, "int64": 0, STRING: ""}

ChunkIndex = tuple[int, ...]  # a chunk's position in the grid
# Gives a cell's bytes, and the file to blame if they are bad.
Fetch = Callable[[ChunkIndex], tuple[bytes | None, str]]

# The largest chunk of a picture: ordinary images are one file, and Blosc stops at 2 GiB.
_BAND_BYTES = 2**26
# The side of a chunk under tiles, by the number of axes. A halo or a view then reads little extra.
_CHUNK_SIDES = {2: 256, 3: 64}


def blank(shape: Sequence[int], dtype: str) -> np.ndarray:
    """An array of the fill value."""
    return np.full(shape, _FILL.get(dtype, np.nan), dtype=object if dtype == STRING else dtype)


def group_document(attributes: Mapping[str, object]) -> bytes:
    """The zarr.json of a group. Its last attribute, if it has any, is a checksum of the text."""
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    text = json.dumps(document, allow_nan=False).encode()
    if not attributes:
        return text
    return text[:-2] + f', "{_GROUP_CRC}": {google_crc32c.value(text[:-2])}}}}}'.encode()


def is_sound_group(document: bytes | None) -> bool:
    """Whether a group's document can be read, and matches its checksum if it ends in one."""
    head, found, tail = (document or b"").rpartition(f', "{_GROUP_CRC}": '.encode())
    attributes = group_attributes(document)
    if attributes is None or not (found and tail[:-2].isdigit()):
        return attributes is not None and json.loads(document or b"").get("node_type") == "group"
    return google_crc32c.value(head) == int(tail[:-2])


def group_attributes(document: bytes | None) -> dict[str, Any] | None:
    """Parse a group's attributes, or give None if the document is missing or unreadable."""
    try:
        attributes = json.loads(document or b"")["attributes"]
    except (ValueError, KeyError, TypeError):
        return None
    if not isinstance(attributes, dict):
        return None
    attributes.pop(_GROUP_CRC, None)
    return attributes


def array_document(
    shape: Sequence[int],
    chunk: Sequence[int],
    dtype: str,
    dims: Sequence[str],
    *,
    shard: Sequence[int] | None = None,
    attributes: Mapping[str, object] | None = None,
) -> bytes:
    """The zarr.json of an array. With `shard`, the chunks within that shape share a file."""
    if dtype == STRING:
        serialiser, item_size = {"name": "vlen-utf8", "configuration": {}}, 1
    else:
        serialiser, item_size = _BYTES, np.dtype(dtype).itemsize
    compression = {
        "cname": "lz4",
        "clevel": _LEVEL,
        "shuffle": "shuffle",
        "typesize": item_size,
        "blocksize": 0,
    }
    codecs = [serialiser, {"name": "blosc", "configuration": compression}, _CRC]
    if shard is not None:
        sharding = {
            "chunk_shape": list(chunk),
            "codecs": codecs,
            "index_codecs": [_BYTES, _CRC],
            "index_location": "end",
        }
        codecs, chunk = [{"name": "sharding_indexed", "configuration": sharding}], shard
    document = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": _FILL.get(dtype, "NaN"),
        "codecs": codecs,
        "dimension_names": list(dims),
        "attributes": attributes or {},
    }
    return json.dumps(document).encode()


def compress_with_crc(payload: bytes | np.ndarray) -> bytes:
    """Compress, and append a checksum."""
    return with_checksum(_BLOSC.encode(payload))


def with_checksum(data: bytes) -> bytes:
    return data + google_crc32c.value(data).to_bytes(4, "little")


def crc_ok(data: bytes | None) -> bool:
    if data is None or len(data) <= 4:
        return False
    return google_crc32c.value(data[:-4]) == int.from_bytes(data[-4:], "little")


def decompress(data: bytes | None) -> bytes:
    if data is None or not crc_ok(data):
        raise DamagedError("missing" if data is None else "damaged")
    return _BLOSC.decode(data[:-4])


def encode(values: np.ndarray, dtype: str) -> bytes:
    if dtype == STRING:
        return compress_with_crc(bytes(VLenUTF8().encode(values)))
    return compress_with_crc(np.ascontiguousarray(values, dtype=np.dtype(dtype).newbyteorder("<")))


def decode(data: bytes | None, shape: Sequence[int], dtype: str) -> np.ndarray:
    """A read-only array. Raises DamagedError rather than return anything doubtful."""
    payload = decompress(data)
    try:
        if dtype == STRING:
            return VLenUTF8().decode(payload).reshape(shape)
        return np.frombuffer(payload, np.dtype(dtype).newbyteorder("<")).reshape(shape)
    except ValueError:
        raise DamagedError("of the wrong size") from None


def decompress_if_sound(data: bytes | None) -> bytes | None:
    """Decompress, or give None for data that is missing or damaged."""
    return decompress(data) if crc_ok(data) else None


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
        return array_document(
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
            padded = blank(self.chunk, self.dtype)
            padded[tuple(map(slice, block.shape))] = block
            block = padded
        return encode(block, self.dtype)

    def encode(self, image: Sliceable) -> Iterator[tuple[str, bytes]]:
        for cell in self.cells():
            yield self.chunk_name(cell), self.encode_cell(image[self.box(cell)])

    def assemble(self, fetch: Fetch, region: Region | None = None) -> np.ndarray:
        spans = self._spans(region)
        image = np.empty([len(span) for span in spans], self.dtype)
        for cell in self.cells(region):
            data, file = fetch(cell)
            try:
                block = decode(data, self.chunk, self.dtype)
            except DamagedError as error:
                raise DamagedError(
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
_input_document = lru_cache(64)(array_document)

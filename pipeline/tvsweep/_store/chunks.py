"""Zarr 3 documents and chunks, as bytes.

A chain is some thirty small arrays. Through zarr-python each costs milliseconds to create and to
write, which is more than a small solve, so the few layouts used here are encoded directly. The
tests read every one back with zarr-python and xarray.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc, VLenUTF8, blosc

from tvsweep._core.errors import DamagedError

# Blosc's own threads would oversubscribe the workers, and they take a global lock.
blosc.use_threads = False

STRING = "string"
_LEVEL = 5
_BLOSC = Blosc(cname="lz4", clevel=_LEVEL, shuffle=Blosc.SHUFFLE)
_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_CRC = {"name": "crc32c"}
_FILL: dict[str, Any] = {"bool": False, "int64": 0, STRING: ""}


def blank(shape: Sequence[int], dtype: str) -> np.ndarray:
    """An array of the fill value."""
    return np.full(shape, _FILL.get(dtype, np.nan), dtype=object if dtype == STRING else dtype)


def group_document(attributes: Mapping[str, object]) -> bytes:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(document, allow_nan=False).encode()


def group_attributes(document: bytes | None) -> dict[str, Any] | None:
    """Parse a group's attributes, or give None if the document is missing or unreadable."""
    try:
        attributes = json.loads(document or b"")["attributes"]
    except (ValueError, KeyError, TypeError):
        return None
    return attributes if isinstance(attributes, dict) else None


def array_document(
    shape: Sequence[int],
    chunk: Sequence[int],
    dtype: str,
    dims: Sequence[str],
    *,
    shard: Sequence[int] | None = None,
    attributes: Mapping[str, Any] | None = None,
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

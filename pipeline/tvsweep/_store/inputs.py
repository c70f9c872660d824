"""The groups under /inputs. Each picture is stored once, and workers fetch it from here.

A source group holds an image as it was given, `f`, and its true `cartoon` where that is known. A
degraded copy, a reference and a weight of TV are each a group of their own that holds only `f`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from tvsweep._core.background import begin
from tvsweep._core.regions import BAND_VALUES, Lazy, Sliceable
from tvsweep._store import chunks
from tvsweep._store.backend import StorageBackend
from tvsweep._store.grid import ChunkGrid, ChunkIndex, tile_chunk
from tvsweep._store.layout import INPUTS, shape_attributes


def write_input(
    folder: StorageBackend,
    name: str,
    arrays: Mapping[str, Sliceable],
    axes: str,
    attrs: Mapping[str, Any],
    tile: int | None = None,
) -> None:
    """Safe to repeat, and to race with: every writer writes the same bytes.

    With `tile`, the pictures are cut along every axis, and are never held whole.
    """
    shape = arrays["f"].shape
    attrs = {**attrs, **shape_attributes(shape, axes), "variables": list(arrays)}
    if tile:
        attrs["chunks"] = tile_chunk(shape, axes, tile)
    pixels, path = ChunkGrid.of(attrs), f"{INPUTS}/{name}"
    files: dict[str, bytes] = {}
    for variable, image in arrays.items():
        files[f"{variable}/zarr.json"] = pixels.document()
        if tile:
            _write_chunks(folder, f"{path}/{variable}", pixels, image)
        else:
            files |= {f"{variable}/{chunk}": data for chunk, data in pixels.encode(image)}
    folder.put_group(path, files | {"zarr.json": chunks.group_document(attrs)})


def _write_chunks(folder: StorageBackend, array: str, pixels: ChunkGrid, image: Sliceable) -> None:
    """One batch is compressed and sent while the next is read."""

    def put(blocks: Mapping[ChunkIndex, np.ndarray]) -> None:
        names = {cell: f"{array}/{pixels.chunk_name(cell)}" for cell in blocks}
        folder.put_many({names[cell]: pixels.encode_cell(blocks[cell]) for cell in blocks})

    cells, writing = pixels.cells(), begin(put, {}, wait=True)
    while batch := list(islice(cells, max(1, BAND_VALUES // math.prod(pixels.chunk)))):
        blocks = {cell: image[pixels.box(cell)] for cell in batch}
        writing.result()
        writing = begin(put, blocks)
    writing.result()


def input_attributes(folder: StorageBackend, name: str) -> dict[str, Any] | None:
    return chunks.group_attributes(folder.get(f"{INPUTS}/{name}/zarr.json"))


def stored(folder: StorageBackend, name: str, variable: str = "f") -> Lazy:
    """A picture of a group, which stays unread until it is indexed."""
    if (attrs := input_attributes(folder, name)) is None:
        raise chunks.DamagedError(
            f"{folder.location}/{INPUTS}/{name} is damaged. Run the sweep again to mend it."
        )
    pixels = ChunkGrid.of(attrs)
    read = partial(pixels.read, folder, f"{INPUTS}/{name}/{variable}", None)
    return Lazy(pixels.shape, read, pixels.chunk)


def stored_cartoon(folder: StorageBackend, source: str) -> Lazy | None:
    attrs = input_attributes(folder, source)
    if attrs is None or "cartoon" not in attrs["variables"]:
        return None
    return stored(folder, source, "cartoon")


def input_is_sound(folder: StorageBackend, name: str) -> bool:
    """Whether all the group's pictures are as they were written."""
    attrs = input_attributes(folder, name)
    if attrs is None:
        return False
    pixels = ChunkGrid.of(attrs)
    return all(
        folder.get(f"{array}/zarr.json") == pixels.document()
        and all(chunks.crc_ok(folder.get(f"{array}/{chunk}")) for chunk in pixels.chunk_names())
        for array in (f"{INPUTS}/{name}/{variable}" for variable in attrs["variables"])
    )

"""The groups under /inputs. Each picture is stored once, and workers fetch it from here.

A source group holds an image as it was given, `f`, and its true `cartoon` where that is known. A
degraded copy, a reference and a weight of TV are each a group of their own that holds only `f`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from itertools import islice

import numpy as np

from tvsweep._core.background import begin
from tvsweep._core.errors import DamagedError
from tvsweep._core.image import Image
from tvsweep._core.metadata import ArrayMetadata, InputMetadata
from tvsweep._core.regions import BAND_VALUES, Lazy, Sliceable
from tvsweep._core.values import Keywords
from tvsweep._store import chunks
from tvsweep._store.backend import StorageBackend
from tvsweep._store.chunks import ChunkGrid, ChunkIndex, tile_chunk
from tvsweep._store.layout import INPUTS


def write_input(
    folder: StorageBackend, name: str, image: Image, about: Keywords, tile: int | None
) -> None:
    """Write a group. It is safe to repeat and to race with: every writer writes the same bytes.

    With `tile`, the pictures are cut along every axis, and are never held whole.
    """
    arrays = {"f": image.pixels} | ({} if image.cartoon is None else {"cartoon": image.cartoon})
    layout = ArrayMetadata.fields_for(image.geometry) | {
        "chunks": tile_chunk(image.geometry, tile) or ()
    }
    metadata = InputMetadata.from_attrs({**about, **layout, "variables": list(arrays)})
    grid, path = ChunkGrid.of(metadata), f"{INPUTS}/{name}"
    files: dict[str, bytes] = {}
    for variable, pixels in arrays.items():
        files[f"{variable}/zarr.json"] = grid.document()
        if tile:
            _write_chunks(folder, f"{path}/{variable}", grid, pixels)
        else:
            files |= {f"{variable}/{chunk}": data for chunk, data in grid.encode(pixels)}
    folder.put_group(path, files | {"zarr.json": chunks.group_document(metadata.to_attrs())})


def _write_chunks(folder: StorageBackend, array: str, grid: ChunkGrid, image: Sliceable) -> None:
    """Write an image in batches. One is compressed and sent while the next is read."""

    def put(blocks: Mapping[ChunkIndex, np.ndarray]) -> None:
        names = {cell: f"{array}/{grid.chunk_name(cell)}" for cell in blocks}
        folder.put_many({names[cell]: grid.encode_cell(blocks[cell]) for cell in blocks})

    cells, writing = grid.cells(), begin(put, {}, wait=True)
    while batch := list(islice(cells, max(1, BAND_VALUES // math.prod(grid.chunk)))):
        blocks = {cell: image[grid.box(cell)] for cell in batch}
        writing.result()
        writing = begin(put, blocks)
    writing.result()


def input_metadata(folder: StorageBackend, name: str) -> InputMetadata | None:
    """Read an input's metadata, or None if it is missing or damaged."""
    attrs = chunks.group_attributes(folder.get(f"{INPUTS}/{name}/zarr.json"))
    try:
        return InputMetadata.from_attrs(attrs or {})
    except TypeError:
        return None


def read_input(folder: StorageBackend, name: str) -> dict[str, Lazy]:
    """The pictures of a group by their names, unread until they are indexed."""
    if (metadata := input_metadata(folder, name)) is None:
        raise DamagedError(
            f"{folder.location}/{INPUTS}/{name} is damaged. Run the sweep again to mend it."
        )
    grid = ChunkGrid.of(metadata)

    def lazy(variable: str) -> Lazy:
        fetch = partial(_fetch, folder, f"{INPUTS}/{name}/{variable}")
        return Lazy(grid.shape, partial(grid.assemble, fetch), grid.chunk)

    return {variable: lazy(variable) for variable in metadata.variables}


def _fetch(folder: StorageBackend, array: str, cell: ChunkIndex) -> tuple[bytes | None, str]:
    key = f"{array}/{ChunkGrid.chunk_name(cell)}"
    return folder.get(key), f"{folder.location}/{key}"


def input_is_sound(folder: StorageBackend, name: str) -> bool:
    """Whether all the group's pictures are as they were written."""
    if (metadata := input_metadata(folder, name)) is None:
        return False
    grid = ChunkGrid.of(metadata)
    return chunks.is_sound_group(folder.get(f"{INPUTS}/{name}/zarr.json")) and all(
        folder.get(f"{array}/zarr.json") == grid.document()
        and all(chunks.crc_ok(_fetch(folder, array, cell)[0]) for cell in grid.cells())
        for array in (f"{INPUTS}/{name}/{variable}" for variable in metadata.variables)
    )

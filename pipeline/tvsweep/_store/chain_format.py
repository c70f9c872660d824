"""The one interface to a chain's files, behind which stand the two layouts."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import ClassVar

import numpy as np

from tvsweep._core.metadata import ChainMetadata
from tvsweep._core.regions import Region, Sliceable
from tvsweep._store import chunks
from tvsweep._store.backend import StorageBackend
from tvsweep._store.chunks import ChunkGrid, ChunkIndex
from tvsweep._store.layout import CHAINS, Column, Columns


class ChainFormat(ABC):
    """Reads and writes the files of one chain, in one of the formats."""

    columns_kept_apart: ClassVar[Mapping[str, Column]] = {}  # each under a checksum of its own

    def __init__(self, folder: StorageBackend, name: str, metadata: ChainMetadata) -> None:
        self.folder, self.name, self.metadata = folder, name, metadata
        self.path = f"{CHAINS}/{name}"
        self._held: dict[str, bytes] = {}  # chunks of pictures that wait for `save`
        self._stored: dict[str, bytes | None] = {}  # the columns' files, as last read or written

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.folder, self.name, self.metadata)

    @property
    def grid(self) -> ChunkGrid:
        return ChunkGrid.of(self.metadata)

    @abstractmethod
    def read_columns(self, wanted: Mapping[str, Column]) -> Columns | None:
        """Read columns, or None if the λ are lost. A solve with a damaged record is not `done`."""

    @abstractmethod
    def count_slots(self) -> int:
        """The number of values of λ that are stored, without the help of the attributes."""

    @abstractmethod
    def documents(self) -> dict[str, bytes]:
        """The files that describe the arrays, by their keys within the group."""

    @abstractmethod
    def create(self, columns: Columns) -> None:
        """Write a new group, in place of whatever is left of an old one."""

    @abstractmethod
    def save(self, columns: Columns, replaced: Collection[int]) -> None:
        """Withdraw the marks of the `replaced` slots, write the held pictures, then the columns."""

    @abstractmethod
    def finish(self, columns: Columns, dropped: Collection[int]) -> None:
        """Give the pictures their final form, without those of the `dropped` slots."""

    @abstractmethod
    def chunk_key(self, picture: str, slot: int, cell: ChunkIndex) -> str:
        """The key of a new chunk of a picture. Any number of writers may each write one."""

    @abstractmethod
    def picture(self, name: str, slot: int, region: Region) -> np.ndarray: ...

    @abstractmethod
    def damaged(self, sizes: np.ndarray, *, checksums: bool) -> list[int]:
        """The slots whose pictures do not have these sizes. Those of size 0 are passed over."""

    def outdated_documents(self) -> dict[str, bytes]:
        """The array documents that are not stored as they should be."""
        documents = {f"{self.path}/{key}": data for key, data in self.documents().items()}
        found = self.folder.get_many(documents)
        return {key: data for key, data in documents.items() if found[key] != data}

    def put_metadata(self, *, synced: bool) -> None:
        document = chunks.group_document(self.metadata.to_attrs())
        self.folder.put_many({f"{self.path}/zarr.json": document}, synced=synced)

    def hold(self, slot: int, pictures: Mapping[str, np.ndarray]) -> int:
        """Keep a solve's pictures in memory for now. Returns their size."""
        files = self._encode(slot, pictures)
        self._held |= files
        return sum(map(len, files.values()))

    def put_held(self) -> None:
        self.folder.put_many(self._held, synced=True)
        self._held = {}

    def put_pictures(self, slot: int, pictures: Mapping[str, Sliceable], core: Region = ()) -> int:
        """Write a solve's pictures now, and return their size."""
        files = self._encode(slot, pictures, core)
        self.folder.put_many(files, synced=True)
        # Tiles are read again for the next λ and the report, and loose chunks to be packed.
        if not (core or self.metadata.is_packed):
            self.folder.uncache(files)
        return sum(map(len, files.values()))

    def _encode(
        self, slot: int, pictures: Mapping[str, Sliceable], core: Region = ()
    ) -> dict[str, bytes]:
        """The chunks that begin within `core`, so that each has one writer among the tiles."""
        grid = self.grid
        return {
            self.chunk_key(name, slot, cell): grid.encode_cell(image[grid.box(cell)])
            for name, image in pictures.items()
            for cell in grid.cells(core)
            if all(own.start <= s.start for own, s in zip(core, grid.box(cell), strict=False))
        }

    def _get_chunk(self, key: str) -> bytes | None:
        return self._held.get(key) or self.folder.get(key)

    def _put_group(self, columns: Mapping[str, bytes]) -> None:
        """Create the group, with the files that hold the values of λ."""
        self.folder.delete_tree(self.path)
        files = {key.removeprefix(f"{self.path}/"): data for key, data in columns.items()}
        files |= self.documents() | {"zarr.json": chunks.group_document(self.metadata.to_attrs())}
        self.folder.put_group(self.path, files)
        self._stored |= columns

    def _changed(self, files: Mapping[str, bytes]) -> dict[str, bytes]:
        return {key: data for key, data in files.items() if self._stored.get(key) != data}

    def _put_columns(self, files: Mapping[str, bytes]) -> None:
        self.folder.put_many(self._changed(files), synced=True)
        self._stored |= files

"""Writes the checkpoints of a solve in tiles, and its pictures tile by tile."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import google_crc32c

from tvsweep._core.errors import DamagedError
from tvsweep._core.regions import Region, Sliceable
from tvsweep._store import chunks
from tvsweep._store.backend import StorageBackend
from tvsweep._store.chain_format import ChainFormat
from tvsweep._store.claims import claimed


@dataclass(frozen=True)
class TileWriter:
    """Writes parts of one solve's pictures. It can be pickled."""

    files: ChainFormat
    slot: int
    require_lock: Callable[[], None]

    @property
    def chunk(self) -> tuple[int, ...]:
        return self.files.grid.chunk

    def write(
        self,
        tile: int,
        core: Region,
        parts: Mapping[str, Sliceable],
        is_current: Callable[[], bool],
    ) -> int:
        """Write the chunks that begin in a tile's core, and return their size."""
        files = self.files
        with claimed(
            files.folder, files.name, f"tile-{tile}", self.require_lock, is_current
        ) as own:
            return type(files)(own, files.name, files.metadata).put_pictures(self.slot, parts, core)


@dataclass(frozen=True)
class ChainScratch:
    """Files beside the store, as `tvsolve` asks for them. They are checksummed, but not synced.

    The driver writes through its claim on the chain. A pickled copy writes without one, which is
    safe since a worker's files have new names or fixed contents.
    """

    folder: StorageBackend
    prefix: str

    def child(self, name: str) -> ChainScratch:
        return ChainScratch(self.folder, f"{self.prefix}/{name}")

    def names(self) -> list[str]:
        return self.folder.names(self.prefix)

    def clear(self) -> None:
        self.folder.delete_tree(self.prefix)

    def write_raw(self, files: Mapping[str, bytes]) -> dict[str, int]:
        self.folder.put_many({f"{self.prefix}/{name}": data for name, data in files.items()})
        return {name: google_crc32c.value(data) for name, data in files.items()}

    def read_raw(self, name: str, checksum: int) -> bytes:
        data = self.folder.get(f"{self.prefix}/{name}")
        if data is None or google_crc32c.value(data) != checksum:
            raise DamagedError(
                f"{self.folder.location}/{self.prefix}/{name} is missing or damaged."
            )
        return data

    def write(self, name: str, data: bytes) -> None:
        self.folder.put(f"{self.prefix}/{name}", chunks.compress_with_crc(data))

    def read(self, name: str) -> bytes | None:
        return chunks.decompress_if_sound(self.folder.get(f"{self.prefix}/{name}"))

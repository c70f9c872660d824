"""Format 1: an array for each column, and a file for each chunk of a picture."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from functools import cache
from itertools import count

import numpy as np

from tvsweep._core.regions import Region
from tvsweep._store import chunks
from tvsweep._store.chain_format import ChainFormat
from tvsweep._store.chunks import ChunkGrid, ChunkIndex
from tvsweep._store.layout import (
    BLOCK,
    CHAINS,
    COLUMNS,
    SCORED,
    Column,
    Columns,
    all_columns,
    capacity,
)


class Unpacked(ChainFormat):
    """A solve's record spans many files, so the marks that vouch for it are written last."""

    columns_kept_apart = COLUMNS

    def read_columns(self, wanted: Mapping[str, Column]) -> Columns | None:
        spans = self._spans()
        # The reverse of the order of writing, so that what one read vouches for, the next finds.
        self._stored = self.folder.get_many(self._key("done", COLUMNS["done"], b) for b in spans)
        self._stored |= self.folder.get_many(
            self._key(name, column, block)
            for name, column in wanted.items()
            for block in spans
            if name != "done"
        )
        columns: Columns = {}
        unsound: list[slice] = []
        unscored: list[slice] = []
        for name, column in wanted.items():
            columns[name] = chunks.blank((len(spans) * BLOCK, *column.row), column.dtype)
            for block, span in spans.items():
                data = self._stored[self._key(name, column, block)]
                try:
                    columns[name][span] = chunks.decode(data, (BLOCK, *column.row), column.dtype)
                except chunks.DamagedError:
                    if name == "lam":
                        return None
                    # A user's metric needs only to be scored again.
                    (unsound if name in COLUMNS else unscored).append(span)
        for span in unsound:
            columns["done"][span] = False
        for span in unscored:
            columns[SCORED][span] = ""
        return columns

    def count_slots(self) -> int:
        slots = 0
        for block in count():
            if not chunks.crc_ok(data := self.folder.get(self._key("lam", Column(), block))):
                break
            slots += int(np.isfinite(chunks.decode(data, (BLOCK,), "float64")).sum())
        return slots

    def documents(self) -> dict[str, bytes]:
        slots, columns = self.metadata.slots, all_columns(self.metadata)
        files = {f"{name}/zarr.json": _document(column, slots) for name, column in columns.items()}
        pictures = self.grid.document(slots)
        files |= {f"{name}/zarr.json": pictures for name in self.metadata.pictures}
        for axis, values in self.metadata.geometry.coordinates().items():
            size = values.shape
            files[f"{axis}/zarr.json"] = chunks.array_document(size, size, "float64", [axis])
            files[f"{axis}/c.0"] = chunks.encode(values, "float64")
        return files

    def create(self, columns: Columns) -> None:
        lams = self._encode_columns(columns, ["lam"])
        self._put_group(lams)
        self.folder.sync([*lams, f"{self.path}/lam", self.path, CHAINS])

    def save(self, columns: Columns, replaced: Collection[int]) -> None:
        self._withdraw(columns["done"], replaced)
        marks = [name for name in (SCORED, "done") if name in columns]
        others = self._changed(self._encode_columns(columns, columns.keys() - marks))
        self.folder.put_many(self._held | others, synced=True)
        self._held = {}
        self._stored |= others
        for name in marks:
            self._put_columns(self._encode_columns(columns, [name]))

    def finish(self, columns: Columns, dropped: Collection[int]) -> None:
        self.folder.delete_many([key for slot in dropped for key in self._picture_keys(slot)])

    def chunk_key(self, picture: str, slot: int, cell: ChunkIndex) -> str:
        return f"{self.path}/{picture}/{ChunkGrid.chunk_name(cell, slot)}"

    def picture(self, name: str, slot: int, region: Region) -> np.ndarray:
        def fetch(cell: ChunkIndex) -> tuple[bytes | None, str]:
            key = self.chunk_key(name, slot, cell)
            return self._get_chunk(key), f"{self.folder.location}/{key}"

        return self.grid.assemble(fetch, region)

    def damaged(self, sizes: np.ndarray, *, checksums: bool) -> list[int]:
        found = {
            f"{self.path}/{picture}/{name}": size
            for picture in self.metadata.pictures
            for name, size in self.folder.sizes(f"{self.path}/{picture}").items()
        }
        cells = list(self.grid.cells())

        def is_sound(slot: int) -> bool:
            keys = self._picture_keys(slot, cells)
            if sum(found.get(key, 0) for key in keys) != sizes[slot]:
                return False
            return not checksums or all(chunks.crc_ok(self.folder.get(key)) for key in keys)

        return [slot for slot in np.flatnonzero(sizes).tolist() if not is_sound(slot)]

    def _withdraw(self, done: np.ndarray, replaced: Collection[int]) -> None:
        keep = done.copy()
        keep[list(replaced)] = False
        for block, span in self._spans().items():
            key = self._key("done", COLUMNS["done"], block)
            if chunks.crc_ok(self._stored.get(key)):
                marks = chunks.decode(self._stored[key], (BLOCK,), "bool")
                self._put_columns({key: chunks.encode(marks & keep[span], "bool")})

    def _picture_keys(self, slot: int, cells: list[ChunkIndex] | None = None) -> list[str]:
        cells = cells or list(self.grid.cells())
        return [self.chunk_key(name, slot, c) for name in self.metadata.pictures for c in cells]

    def _spans(self) -> dict[int, slice]:
        starts = range(0, capacity(self.metadata.slots), BLOCK)
        return {start // BLOCK: slice(start, start + BLOCK) for start in starts}

    def _key(self, name: str, column: Column, block: int) -> str:
        return f"{self.path}/{name}/c.{block}{'.0' * len(column.row)}"

    def _encode_columns(self, columns: Columns, names: Iterable[str]) -> dict[str, bytes]:
        kinds, spans = all_columns(self.metadata), self._spans()
        return {
            self._key(name, kinds[name], b): chunks.encode(columns[name][span], kinds[name].dtype)
            for name in sorted(names)
            for b, span in spans.items()
        }


@cache
def _document(column: Column, slots: int) -> bytes:
    dims = ("lam", "check") if column.row else ("lam",)
    return chunks.array_document((slots, *column.row), (BLOCK, *column.row), column.dtype, dims)

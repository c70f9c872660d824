"""Format 2: one array for all the columns, and one shard for each array of pictures.

A shard cannot be added to. So pictures wait as loose chunks outside results.zarr, where readers
look first, until the chain ends.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache, lru_cache, partial

import numpy as np

from tvsweep._core.metadata import ChainMetadata
from tvsweep._core.regions import Region
from tvsweep._store import chunks, records
from tvsweep._store.backend import StorageBackend
from tvsweep._store.chain_format import ChainFormat
from tvsweep._store.chunks import ChunkGrid, ChunkIndex
from tvsweep._store.layout import BLOCK, CHAINS, LOOSE, Column, Columns, capacity

RECORDS = "records"
# Shards up to this size are written afresh at each save, which costs less than loose files do.
_REWRITTEN_BYTES = 2**22
_BATCH_BYTES = 2**25  # of the chunks that are read together, before compression

_ABSENT = 2**64 - 1
_ENTRY_BYTES = 16  # an offset and a length
_CHECKSUM_BYTES = 4


class Packed(ChainFormat):
    """The files of a chain in format 2. In a shard, a slot's chunks are neighbours, in C order."""

    def __init__(self, folder: StorageBackend, name: str, metadata: ChainMetadata) -> None:
        super().__init__(folder, name, metadata)
        self._legend = records.Legend()

    def read_columns(self, wanted: Mapping[str, Column]) -> Columns | None:
        if (table := self._read_table()) is None:
            return None
        if records.needs_legend(table):
            self._legend = records.Legend.parse(self.folder.get(self._legend_key))
        return records.columns_of(table, self._legend, wanted, self.metadata.slots)

    def count_slots(self) -> int:
        table = self._read_table()
        return 0 if table is None else int(np.isfinite(records.row(table, "lam")).sum())

    def documents(self) -> dict[str, bytes]:
        grid, slots = self.grid, self.metadata.slots
        pictures = _document(slots, grid.shape, grid.chunk, grid.dtype, grid.dims)
        files = {f"{name}/zarr.json": pictures for name in self.metadata.pictures}
        return files | {f"{RECORDS}/zarr.json": self._legend.document(slots)}

    def create(self, columns: Columns) -> None:
        self.folder.delete_tree(self._loose)
        self._put_group({self._table_key: records.encode(columns, self._legend)})
        self.folder.sync([self.path, CHAINS])

    def save(self, columns: Columns, replaced: Collection[int]) -> None:
        if replaced:
            table = records.decode(self._stored[self._table_key]).copy()
            records.row(table, "done")[list(replaced)] = False
            self._put_columns({self._table_key: chunks.encode(table, "float64")})
        if self._held and columns["stored_bytes"].sum() <= _REWRITTEN_BYTES:
            self._pack(columns)
        self.put_held()
        known = self._legend.document(self.metadata.slots)
        legend = records.Legend(dict(self._legend.rows), dict(self._legend.texts))
        data = records.encode(columns, legend)
        if (document := legend.document(self.metadata.slots)) != known:
            self.folder.put_many({self._legend_key: document}, synced=True)
            self._legend = legend
        self._put_columns({self._table_key: data})

    def finish(self, columns: Columns, dropped: Collection[int]) -> None:
        cells = self._cells
        kept = np.repeat(columns["done"] & (columns["stored_bytes"] > 0), cells)

        def is_final(shard: Shard) -> bool:
            fits = len(shard) == len(kept) or not kept.any()
            return fits and np.array_equal(shard.lengths(len(kept)) > 0, kept)

        shards = map(self._shard, self.metadata.pictures)
        if self.folder.names(self._loose) or not all(map(is_final, shards)):
            self._pack(columns)

    def chunk_key(self, picture: str, slot: int, cell: ChunkIndex) -> str:
        return f"{self._loose}/{picture}.{ChunkGrid.chunk_name(cell, slot)}"

    def picture(self, name: str, slot: int, region: Region) -> np.ndarray:
        shard = cache(partial(self._shard, name))

        def fetch(cell: ChunkIndex) -> tuple[bytes | None, str]:
            key = self.chunk_key(name, slot, cell)
            if (data := self._get_chunk(key)) is None:
                number = slot * self._cells + int(np.ravel_multi_index(cell, self.grid.counts))
                data, key = shard().read([number]).get(number), shard().key
                if shard().was_replaced():
                    shard.cache_clear()
                    return fetch(cell)
            return data, f"{self.folder.location}/{key}"

        return self.grid.assemble(fetch, region)

    def damaged(self, sizes: np.ndarray, *, checksums: bool) -> list[int]:
        if not sizes.any():
            return []
        cells, loose = self._cells, self.folder.sizes(self._loose)
        if not (checksums or loose or self._held) and self._shards_add_up(int(sizes.sum())):
            return []
        numbers = np.flatnonzero(np.repeat(sizes, cells)).tolist()
        found = np.zeros(len(sizes), np.int64)
        for name in self.metadata.pictures:
            shard = self._shard(name)
            lengths = shard.lengths(len(sizes) * cells)
            keys = self._waiting(name, numbers, loose)
            lengths[list(keys)] = [loose[key.rpartition("/")[2]] for key in keys.values()]
            if checksums:
                read = self._read_chunks(shard, numbers, keys)
                lengths[[number for number, data in read if not chunks.crc_ok(data)]] = 0
            found += lengths.reshape(-1, cells).sum(axis=1)
        return np.flatnonzero((sizes > 0) & (found != sizes)).tolist()

    @property
    def _loose(self) -> str:
        return f"{LOOSE}/{self.name}"

    @property
    def _table_key(self) -> str:
        return f"{self.path}/{RECORDS}/c.0.0"

    @property
    def _legend_key(self) -> str:
        return f"{self.path}/{RECORDS}/zarr.json"

    @property
    def _cells(self) -> int:
        return math.prod(self.grid.counts)

    def _read_table(self) -> np.ndarray | None:
        records.count_read()
        self._stored[self._table_key] = data = self.folder.get(self._table_key)
        try:
            return records.decode(data)
        except chunks.DamagedError:
            return None

    def _shard_key(self, picture: str) -> str:
        return f"{self.path}/{picture}/c.0{'.0' * len(self.metadata.shape)}"

    def _shards_add_up(self, pictures_bytes: int) -> bool:
        index = index_bytes(capacity(self.metadata.slots) * self._cells)
        found = (self.folder.size(self._shard_key(name)) - index for name in self.metadata.pictures)
        return sum(found) == pictures_bytes

    def _shard(self, picture: str) -> Shard:
        def sizes() -> Iterator[int]:
            yield capacity(self.metadata.slots) * cells
            # The chain has gained λ since it was packed, or since it was read.
            slots = Packed(self.folder, self.name, self.metadata).count_slots()
            yield from range(capacity(slots) * cells, 0, -BLOCK * cells)

        cells = self._cells
        return Shard(self.folder, self._shard_key(picture), sizes())

    def _waiting(
        self, picture: str, numbers: Sequence[int], loose: Collection[str]
    ) -> dict[int, str]:
        """The keys of those of these chunks that are held, or among the `loose` files."""
        if not loose and not self._held:
            return {}
        cells = list(self.grid.cells())
        keys = {n: self.chunk_key(picture, n // len(cells), cells[n % len(cells)]) for n in numbers}
        return {n: k for n, k in keys.items() if k in self._held or k.rpartition("/")[2] in loose}

    def _read_chunks(
        self, shard: Shard, numbers: Sequence[int], waiting: Mapping[int, str]
    ) -> Iterator[tuple[int, bytes]]:
        """The latest version of each that exists."""
        step = max(1, _BATCH_BYTES // (4 * math.prod(self.grid.chunk)))
        for first in range(0, len(numbers), step):
            batch = numbers[first : first + step]
            keys = {number: waiting[number] for number in batch if number in waiting}
            files = self.folder.get_many(key for key in keys.values() if key not in self._held)
            found = shard.read([number for number in batch if number not in keys])
            found |= {n: self._held.get(key) or files[key] or b"" for n, key in keys.items()}
            yield from ((number, found[number]) for number in batch if found.get(number))

    def _pack(self, columns: Columns) -> None:
        loose = set(self.folder.names(self._loose))
        kept = np.repeat(columns["done"] & (columns["stored_bytes"] > 0), self._cells)
        numbers = np.flatnonzero(kept).tolist()

        def parts(shard: Shard, waiting: Mapping[int, str]) -> Iterator[bytes]:
            return shard_parts(self._read_chunks(shard, numbers, waiting), len(kept))

        for name in self.metadata.pictures:
            shard = self._shard(name)
            self.folder.put_parts(
                shard.key, partial(parts, shard, self._waiting(name, numbers, loose))
            )
        self._held = {}
        if loose:
            self.folder.delete_tree(self._loose)


@lru_cache(64)
def _document(
    slots: int, shape: tuple[int, ...], chunk: tuple[int, ...], dtype: str, dims: tuple[str, ...]
) -> bytes:
    whole = [math.ceil(size / side) * side for size, side in zip(shape, chunk, strict=True)]
    return chunks.array_document(
        (slots, *shape), (1, *chunk), dtype, ("lam", *dims), shard=(capacity(slots), *whole)
    )


def index_bytes(entries: int) -> int:
    return entries * _ENTRY_BYTES + _CHECKSUM_BYTES


def shard_parts(numbered: Iterable[tuple[int, bytes]], entries: int) -> Iterator[bytes]:
    """The bytes of a shard that has room for `entries` chunks, and holds these."""
    index, offset = np.full((entries, 2), _ABSENT, "<u8"), 0
    for number, data in numbered:
        index[number] = offset, len(data)
        offset += len(data)
        yield data
    yield chunks.with_checksum(index.tobytes())


class Shard:
    """A Zarr shard: many chunks in one file, with an index. A damaged one has no entries.

    A shard does not say how long its index is, so each of the `sizes` is tried.
    """

    def __init__(self, folder: StorageBackend, key: str, sizes: Iterable[int]) -> None:
        self._folder, self.key = folder, key
        self._checksum, self._index = b"", np.empty((0, 2), "<u8")
        for entries in sizes:
            size = index_bytes(entries)
            if (tail := folder.get_range(key, -size)) is None:
                break
            self._checksum = tail[-_CHECKSUM_BYTES:]
            if len(tail) == size and chunks.crc_ok(tail):
                self._index = np.frombuffer(tail, "<u8", 2 * entries).reshape(entries, 2)
                break

    def __len__(self) -> int:
        return len(self._index)

    def lengths(self, entries: int) -> np.ndarray:
        """The lengths of the first so many chunks, with 0 for one that is absent."""
        known = self._index[:entries, 1]
        lengths = np.zeros(entries, np.int64)
        lengths[: len(known)] = np.where(known == _ABSENT, 0, known)
        return lengths

    def read(self, numbers: Sequence[int]) -> dict[int, bytes]:
        """Read those of these chunks that it holds. Neighbours are fetched together."""
        numbers = [number for number in numbers if number < len(self)]
        runs: list[list[tuple[int, int, int]]] = []
        for number, (start, length) in zip(numbers, self._index[numbers].tolist(), strict=True):
            if length != _ABSENT:
                if not runs or runs[-1][-1][2] != start:
                    runs.append([])
                runs[-1].append((number, start, start + length))
        found: dict[int, bytes] = {}
        for run in runs:
            first = run[0][1]
            data = self._folder.get_range(self.key, first, run[-1][2]) or b""
            found |= {number: data[start - first : stop - first] for number, start, stop in run}
        return found

    def was_replaced(self) -> bool:
        """Whether the file has changed, so that what was read may belong to other chunks."""
        return (self._folder.get_range(self.key, -_CHECKSUM_BYTES) or b"") != self._checksum

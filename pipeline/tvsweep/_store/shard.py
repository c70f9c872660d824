"""A shard of Zarr 3: many chunks in one file, followed by an index of where each one is."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from tvsweep._store import chunks
from tvsweep._store.folder import StorageBackend

_ABSENT = 2**64 - 1
_ENTRY_BYTES = 16  # an offset and a length
_CHECKSUM_BYTES = 4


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
    """One that is missing, or whose index is damaged, has no entries.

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
        """Those of the first so many chunks, with 0 for one that is absent."""
        known = self._index[:entries, 1]
        lengths = np.zeros(entries, np.int64)
        lengths[: len(known)] = np.where(known == _ABSENT, 0, known)
        return lengths

    def read(self, numbers: Sequence[int]) -> dict[int, bytes]:
        """Those of these chunks that it holds. Neighbours are fetched together."""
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
        """If so, what was read may belong to other chunks than the index said."""
        return (self._folder.get_range(self.key, -_CHECKSUM_BYTES) or b"") != self._checksum

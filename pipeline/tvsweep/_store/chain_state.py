"""A chain's group as it is stored: attributes, and columns with one slot for each λ.

A λ keeps its slot for ever, and new values are appended. A reader that opened the group earlier can
therefore never pair a picture with the wrong λ.
"""

from __future__ import annotations

import json
import time
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tvsweep._core.metadata import ChainMetadata, ScoreRecord
from tvsweep._store import chunks
from tvsweep._store.backend import StorageBackend
from tvsweep._store.chain_format import ChainFormat
from tvsweep._store.layout import (
    CHAINS,
    JOURNALS,
    PACKED,
    SCALARS,
    SCORED,
    Column,
    Columns,
    user_columns,
)
from tvsweep._store.packed import Packed
from tvsweep._store.unpacked import Unpacked

# Grids that differ by rounding alone, such as one geometric grid and a finer one, share solves.
_SAME_LAM = 1e-9

Row = dict[str, object]  # a value for some of the columns


class ChainState:
    """A chain's metadata and columns in memory.

    Columns are padded to whole blocks. `done` is false wherever a chunk was damaged.
    """

    def __init__(self, files: ChainFormat, columns: Columns, *, journalled: bool = False) -> None:
        self.files, self.columns, self.journalled = files, columns, journalled
        self.folder, self.name = files.folder, files.name

    @property
    def metadata(self) -> ChainMetadata:
        return self.files.metadata

    def update(self, **changes: Any) -> None:
        """Change the metadata, in memory."""
        self.files.metadata = replace(self.files.metadata, **changes)

    def slot_of(self, lam: float) -> int | None:
        same = np.abs(self.columns["lam"] - lam) <= _SAME_LAM * lam
        return int(same.argmax()) if same.any() else None

    def slots_of(self, lams: Sequence[float]) -> np.ndarray:
        """The slot of each λ, or -1 where it has none."""
        if self.columns["lam"][: len(lams)].tolist() == list(lams):  # the grid that it was made for
            return np.arange(len(lams))
        wanted = np.asarray(lams, float)[:, None]
        same = np.abs(self.columns["lam"] - wanted) <= _SAME_LAM * wanted
        return np.where(same.any(axis=1), same.argmax(axis=1), -1)

    def finished(self) -> np.ndarray:
        """The slots of the finished solves, by ascending λ."""
        slots = np.flatnonzero(self.columns["done"])
        return slots[np.argsort(self.columns["lam"][slots])]

    def scored(self, slot: int) -> ScoreRecord:
        text = self.columns[SCORED][slot] if SCORED in self.columns else ""
        return ScoreRecord(**json.loads(text or "{}"))

    def set_row(self, slot: int, row: Row) -> None:
        for name, value in row.items():
            if name in self.columns:
                self.columns[name][slot] = value

    def damaged_slots(self, *, checksums: bool) -> list[int]:
        """Finished solves whose pictures are not as they were written."""
        sizes = self.columns["stored_bytes"] * self.columns["done"]
        return self.files.damaged(sizes, checksums=checksums)


def chain_files(folder: StorageBackend, name: str, metadata: ChainMetadata) -> ChainFormat:
    """A chain's files, in the format that its metadata names."""
    return (Packed if metadata.format_version == PACKED else Unpacked)(folder, name, metadata)


def read_metadata(folder: StorageBackend, name: str) -> ChainMetadata | None:
    """Read a chain's metadata, or None if it is missing or damaged."""
    attrs = chunks.group_attributes(folder.get(f"{CHAINS}/{name}/zarr.json"))
    try:
        return ChainMetadata.from_attrs(attrs or {})
    except TypeError:
        return None


def read_state(
    folder: StorageBackend,
    name: str,
    wanted: Mapping[str, Column] = SCALARS,
    *,
    verify: bool = False,
) -> ChainState | None:
    """Read the `wanted` columns and the user's metrics. With `verify`, check the others too.

    None when there is no such group, or when its values of λ can no longer be told.
    """
    # The reverse of the order of writing, so that whatever one read vouches for, the next finds.
    rows = read_journal(folder, name)
    if (metadata := read_metadata(folder, name)) is None:
        return None
    files = chain_files(folder, name, metadata)
    wanted = {**user_columns(metadata), **wanted, **(files.columns_kept_apart if verify else {})}
    if (columns := files.read_columns(wanted)) is None:
        return None
    columns["lam"][metadata.slots :] = np.nan
    columns["done"][metadata.slots :] = False
    state = ChainState(files, columns, journalled=bool(rows))
    for slot, row in rows.items():
        if slot < metadata.slots and row["lam"] == columns["lam"][slot]:
            state.set_row(slot, row)
    return state


def append_journal(folder: StorageBackend, chain: str, rows: dict[int, Row]) -> None:
    """Store a segment's records, in a file of its own that never changes.

    Segments run side by side, and a column's chunk may have only one writer. Readers lay the
    journals over the columns, until the chain's last writer folds them in.
    """
    name = f"{time.time_ns():020d}-{uuid.uuid4().hex[:8]}"
    data = chunks.compress_with_crc(json.dumps(rows).encode())
    folder.put_many({f"{JOURNALS}/{chain}/{name}": data}, synced=True)


def read_journal(folder: StorageBackend, chain: str) -> dict[int, Row]:
    """The latest record of each slot. A damaged file is passed over, so its solves are redone."""
    prefix = f"{JOURNALS}/{chain}"
    rows: dict[int, Row] = {}
    for data in folder.get_many(f"{prefix}/{name}" for name in folder.names(prefix)).values():
        if chunks.crc_ok(data):
            rows |= {int(slot): row for slot, row in json.loads(chunks.decompress(data)).items()}
    return rows


def clear_journal(folder: StorageBackend, chain: str) -> None:
    folder.delete_tree(f"{JOURNALS}/{chain}")

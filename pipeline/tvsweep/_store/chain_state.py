"""A chain's group as it is stored: attributes, and columns with one slot for each λ.

A λ keeps its slot for ever, and new values are appended. A reader that opened the group earlier can
therefore never pair a picture with the wrong λ.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from tvsweep._store import chunks, journal
from tvsweep._store.backend import StorageBackend
from tvsweep._store.chain_format import ChainFormat
from tvsweep._store.grid import ChunkGrid, Region
from tvsweep._store.layout import (
    CHAINS,
    HISTORIES,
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


@dataclass
class Scored:
    """What a solve has been scored by, beyond what every solve is."""

    reference: str | None = None  # the digest of the user's clean image
    revisions: dict[str, str] = field(default_factory=dict)  # of users' metrics, by name
    errors: dict[str, str] = field(default_factory=dict)  # of those that raised

    def text(self) -> str:
        return json.dumps(asdict(self), sort_keys=True)


class Group:
    """Columns are padded to whole blocks. `done` is false wherever a chunk was damaged."""

    def __init__(self, files: ChainFormat, columns: Columns, *, journalled: bool = False) -> None:
        self.files, self.columns, self.journalled = files, columns, journalled
        self.folder, self.name, self.attrs = files.folder, files.name, files.attrs

    @property
    def pixels(self) -> ChunkGrid:
        return ChunkGrid.of(self.attrs)

    def slot_of(self, lam: float) -> int | None:
        same = np.abs(self.columns["lam"] - lam) <= _SAME_LAM * lam
        return int(same.argmax()) if same.any() else None

    def slots_of(self, lams: Sequence[float]) -> np.ndarray:
        """As `slot_of`, for many at once, with -1 for none."""
        if self.columns["lam"][: len(lams)].tolist() == list(lams):  # the grid that it was made for
            return np.arange(len(lams))
        wanted = np.asarray(lams, float)[:, None]
        same = np.abs(self.columns["lam"] - wanted) <= _SAME_LAM * wanted
        return np.where(same.any(axis=1), same.argmax(axis=1), -1)

    def finished(self) -> np.ndarray:
        """The slots of the finished solves, by ascending λ."""
        slots = np.flatnonzero(self.columns["done"])
        return slots[np.argsort(self.columns["lam"][slots])]

    def scored(self, slot: int) -> Scored:
        text = self.columns[SCORED][slot] if SCORED in self.columns else ""
        return Scored(**json.loads(text or "{}"))

    def set_row(self, slot: int, row: journal.Row) -> None:
        for name, value in row.items():
            if name in self.columns:
                self.columns[name][slot] = value

    def for_reading(self) -> Group:
        """Without the histories and the stored bytes, since a reader may hold many thousands."""
        columns = {name: values for name, values in self.columns.items() if name not in HISTORIES}
        return Group(chain_files(self.folder, self.name, dict(self.attrs)), columns)

    def picture(self, name: str, slot: int, region: Region | None = None) -> np.ndarray:
        return self.files.picture(self.pixels, name, int(slot), region)

    def damaged_slots(self, *, checksums: bool) -> list[int]:
        """Finished solves whose pictures are not as they were written."""
        sizes = self.columns["stored_bytes"] * self.columns["done"]
        return self.files.damaged(sizes, checksums=checksums)


def chain_files(folder: StorageBackend, name: str, attrs: dict[str, Any]) -> ChainFormat:
    """The layout that these attributes name."""
    return (Packed if attrs.get("format_version") == PACKED else Unpacked)(folder, name, attrs)


def read_attributes(folder: StorageBackend, name: str) -> dict[str, Any] | None:
    attrs = chunks.group_attributes(folder.get(f"{CHAINS}/{name}/zarr.json"))
    return attrs if attrs is not None and "slots" in attrs else None


def read_group(
    folder: StorageBackend,
    name: str,
    wanted: Mapping[str, Column] = SCALARS,
    *,
    verify: bool = False,
) -> Group | None:
    """The `wanted` columns and the user's metrics. With `verify`, damage to the others counts too.

    None when there is no such group, or when its values of λ can no longer be told.
    """
    # The reverse of the order of writing, so that whatever one read vouches for, the next finds.
    rows = journal.read(folder, name)
    if (attrs := read_attributes(folder, name)) is None:
        return None
    files = chain_files(folder, name, attrs)
    wanted = {**user_columns(attrs), **wanted, **(files.columns_kept_apart if verify else {})}
    if (columns := files.read_columns(wanted)) is None:
        return None
    columns["lam"][attrs["slots"] :] = np.nan
    columns["done"][attrs["slots"] :] = False
    group = Group(files, columns, journalled=bool(rows))
    for slot, row in rows.items():
        if slot < attrs["slots"] and row["lam"] == columns["lam"][slot]:
            group.set_row(slot, row)
    return group

"""A chain's group as it is stored: attributes, and columns with one slot for each λ.

A λ keeps its slot for ever, and new values are appended. A reader that opened the group earlier can
therefore never pair a picture with the wrong λ.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from tvsweep._store import chunks, journal
from tvsweep._store.folder import Folder
from tvsweep._store.layout import (
    BLOCK,
    CHAINS,
    COLUMNS,
    SCALARS,
    SCORED,
    Column,
    block_count,
    column_documents,
    coordinates,
    user_columns,
)
from tvsweep._store.pixels import Pixels, Region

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


@dataclass
class Group:
    """Columns are padded to whole chunks. `done` is false wherever a chunk was damaged."""

    folder: Folder
    name: str
    attrs: dict[str, Any]
    columns: dict[str, np.ndarray]
    stored: dict[str, bytes | None] = field(default_factory=dict)  # the chunks as they were read
    journalled: bool = False

    @property
    def path(self) -> str:
        return f"{CHAINS}/{self.name}"

    @property
    def pixels(self) -> Pixels:
        return Pixels.of(self.attrs)

    def slot_of(self, lam: float) -> int | None:
        matches = np.flatnonzero(np.abs(self.columns["lam"] - lam) <= _SAME_LAM * lam)
        return int(matches[0]) if len(matches) else None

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

    def array_documents(self) -> dict[str, bytes]:
        """The files that follow from the attributes alone."""
        slots = self.attrs["slots"]
        pictures = self.pixels.document(slots)
        files = {
            **column_documents(slots),
            **{
                f"{name}/zarr.json": c.document(slots)
                for name, c in user_columns(self.attrs).items()
            },
            **{f"{name}/zarr.json": pictures for name in self.attrs["pictures"]},
        }
        for axis, values in coordinates(self.attrs).items():
            size = values.shape
            files[f"{axis}/zarr.json"] = chunks.array_document(size, size, "float64", [axis])
            files[f"{axis}/c.0"] = chunks.encode(values, "float64")
        return files

    def picture(self, name: str, slot: int, region: Region | None = None) -> np.ndarray:
        return self.pixels.read(self.folder, f"{self.path}/{name}", int(slot), region)

    def picture_keys(self, slot: int) -> list[str]:
        names = self.pixels.chunk_names(slot)
        return [f"{self.path}/{p}/{name}" for p in self.attrs["pictures"] for name in names]

    def damaged_slots(self, *, checksums: bool) -> list[int]:
        """Finished solves whose pictures are not as they were written."""
        sizes = {
            f"{self.path}/{picture}/{name}": size
            for picture in self.attrs["pictures"]
            for name, size in self.folder.sizes(f"{self.path}/{picture}").items()
        }

        def is_sound(slot: int) -> bool:
            keys = self.picture_keys(slot)
            if sum(sizes.get(key, 0) for key in keys) != self.columns["stored_bytes"][slot]:
                return False
            return not checksums or all(chunks.is_sound(self.folder.get(key)) for key in keys)

        with_pictures = self.columns["done"] & (self.columns["stored_bytes"] > 0)
        return [int(slot) for slot in np.flatnonzero(with_pictures) if not is_sound(int(slot))]


def read_attributes(folder: Folder, name: str) -> dict[str, Any] | None:
    attrs = chunks.group_attributes(folder.get(f"{CHAINS}/{name}/zarr.json"))
    return attrs if attrs is not None and "slots" in attrs else None


def read_group(folder: Folder, name: str, wanted: Mapping[str, Column] = SCALARS) -> Group | None:
    """The `wanted` columns and the user's metrics.

    None when there is no such group, or when its values of λ can no longer be told.
    """
    path = f"{CHAINS}/{name}"
    # The reverse of the order of writing, so that whatever one read vouches for, the next finds.
    rows = journal.read(folder, name)
    if (attrs := read_attributes(folder, name)) is None:
        return None
    wanted = {**user_columns(attrs), **wanted}
    blocks = range(block_count(attrs["slots"]))
    stored = folder.get_many(f"{path}/done/c.{block}" for block in blocks)
    stored |= folder.get_many(
        f"{path}/{variable}/{column.chunk_name(block)}"
        for variable, column in wanted.items()
        for block in blocks
        if variable != "done"
    )
    group = Group(folder, name, attrs, {}, stored, journalled=bool(rows))
    sound = np.arange(len(blocks) * BLOCK) < attrs["slots"]
    unscored = np.zeros_like(sound)
    for variable, column in wanted.items():
        values = chunks.blank((len(sound), *column.row), column.dtype)
        for block in blocks:
            span = slice(block * BLOCK, (block + 1) * BLOCK)
            data = stored[f"{path}/{variable}/{column.chunk_name(block)}"]
            try:
                values[span] = chunks.decode(data, (BLOCK, *column.row), column.dtype)
            except chunks.DamagedError:
                if variable == "lam":
                    return None
                if variable in COLUMNS:
                    sound[span] = False
                else:  # a user's metric needs only to be scored again
                    unscored[span] = True
        group.columns[variable] = values
    group.columns["lam"][attrs["slots"] :] = np.nan
    group.columns["done"] &= sound
    if unscored.any():
        group.columns[SCORED][unscored] = ""
    for slot, row in rows.items():
        if slot < attrs["slots"] and row["lam"] == group.columns["lam"][slot]:
            group.set_row(slot, row)
    return group


def all_columns(attrs: Mapping[str, Any]) -> dict[str, Column]:
    return user_columns(attrs) | COLUMNS


def blank_columns(attrs: Mapping[str, Any]) -> dict[str, np.ndarray]:
    rows = block_count(attrs["slots"]) * BLOCK
    return {name: chunks.blank((rows, *c.row), c.dtype) for name, c in all_columns(attrs).items()}

"""Writing one chain, in an order that is safe to cut off after any file.

Pictures come first, then the columns, then the marks that vouch for them (`scored` and `done`),
then the attributes.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import numpy as np

from tvsweep._background import begin
from tvsweep._store import chunks, journal
from tvsweep._store.columns import Group, all_columns, blank_columns, read_group
from tvsweep._store.folder import Folder
from tvsweep._store.layout import (
    BLOCK,
    CHAINS,
    CHECKS,
    COLUMNS,
    HISTORY,
    SCORED,
    block_count,
    metric_names,
)

_INLINE_BYTES = 2**17  # below this, a thread costs more than the write
# Writes in flight to an object store, which hide its latency, and the memory that they may hold.
_REMOTE_WRITES = 8
_WRITING_BYTES = 2**25


class ChainWriter:
    """The one writer of a chain's columns or, with `segment`, one of several that keep journals."""

    def __init__(self, group: Group, *, segment: bool = False) -> None:
        self.group = group
        self._segment = segment
        self._unsaved: dict[int, journal.Row] = {}
        self._writing: deque[tuple[int, Future[int]]] = deque()

    @classmethod
    def open(
        cls, folder: Folder, name: str, attrs: Mapping[str, Any], lams: Iterable[float]
    ) -> ChainWriter:
        """Create the chain, or bring the stored one up to these attributes and values of λ."""
        group = read_group(folder, name, COLUMNS)
        if group is None:
            return cls._create(folder, name, attrs, list(lams))
        writer = cls(group)
        if attrs["dtype"] == "float64" != group.attrs["dtype"]:
            writer._widen_pictures()
        # What an earlier run stored stays, whatever this one stores.
        kept = {"pictures": group.attrs["pictures"] or attrs["pictures"]}
        if "metrics" in attrs:
            kept["metrics"] = group.attrs.get("metrics", {}) | attrs["metrics"]
        group.attrs |= {**attrs, **kept, "dtype": group.attrs["dtype"]}
        writer.add_lams(lams)
        return writer

    @classmethod
    def _create(
        cls, folder: Folder, name: str, attrs: Mapping[str, Any], lams: list[float]
    ) -> ChainWriter:
        journal.clear(folder, name)
        folder.delete_tree(f"{CHAINS}/{name}")
        attrs = {**attrs, "slots": len(lams)}
        group = Group(folder, name, attrs, blank_columns(attrs))
        group.columns["lam"][: len(lams)] = lams
        writer = cls(group)
        coordinate = writer._changed_chunks({"lam": group.columns["lam"]})
        files = {key.removeprefix(f"{group.path}/"): data for key, data in coordinate.items()}
        files |= group.array_documents() | {"zarr.json": chunks.group_document(group.attrs)}
        folder.put_group(group.path, files)
        group.stored |= coordinate
        return writer

    def add_lams(self, lams: Iterable[float]) -> None:
        """Give each new λ a slot and each new metric a column, and mend the array documents."""
        group = self.group
        new = [lam for lam in lams if group.slot_of(lam) is None]
        old = group.attrs["slots"]
        group.attrs["slots"] = old + len(new)
        grown = blank_columns(group.attrs)
        for name, values in group.columns.items():
            grown[name][:old] = values[:old]
        grown["lam"][old : old + len(new)] = new
        group.columns = grown
        self.flush()
        documents = {f"{group.path}/{k}": data for k, data in group.array_documents().items()}
        found = group.folder.get_many(documents)
        group.folder.put_many({k: data for k, data in documents.items() if found[k] != data})
        self.save_attrs()

    def add_solve(
        self,
        slot: int,
        values: Mapping[str, Any],
        history: Mapping[str, np.ndarray],
        pictures: Mapping[str, np.ndarray],
    ) -> None:
        """Start writing the pictures. The solve counts as finished from the next `flush`."""
        group = self.group
        # A metric that is not among the values was that of an earlier solve at this λ.
        row: journal.Row = dict.fromkeys(metric_names(group.attrs), np.nan)
        row |= {name: value for name, value in values.items() if name in group.columns}
        for name in HISTORY:
            checks = np.asarray(history[name], float)[-CHECKS:].tolist()
            row[f"history_{name}"] = checks + [np.nan] * (CHECKS - len(checks))
        row |= {
            "lam": float(group.columns["lam"][slot]),
            "stored_bytes": 0,
            "done": True,
        }
        group.set_row(slot, row)
        self._unsaved[slot] = row
        size = sum(picture.nbytes for picture in pictures.values())
        inline = not size or (group.folder.is_local and size < _INLINE_BYTES)
        # Beside the next solve: over a network, a write can take longer than that does.
        self._writing.append((slot, begin(self._put_pictures, slot, pictures, wait=inline)))
        most = 1 if group.folder.is_local else _REMOTE_WRITES
        self.await_pictures(leaving=0 if inline else max(1, min(most, _WRITING_BYTES // size)))

    def await_pictures(self, leaving: int = 0) -> None:
        """A solve whose pictures could not be written is forgotten, and the error raised."""
        while len(self._writing) > leaving:
            slot, written = self._writing.popleft()
            outcome: journal.Row = {"done": False}
            try:
                outcome = {"stored_bytes": written.result()}
            finally:
                self._unsaved[slot] |= outcome
                self.group.set_row(slot, outcome)

    def flush(self) -> None:
        group = self.group
        self.await_pictures()
        if self._segment:
            if self._unsaved:
                journal.append(group.folder, group.name, self._unsaved)
        else:
            self._withdraw_stale_marks()
            marks = [name for name in (SCORED, "done") if name in group.columns]
            others = {name: v for name, v in group.columns.items() if name not in marks}
            self._put(self._changed_chunks(others))
            for name in marks:
                self._put(self._changed_chunks({name: group.columns[name]}))
            if group.journalled:
                journal.clear(group.folder, group.name)
                group.journalled = False
        self._unsaved = {}

    def save_attrs(self, **attrs: Any) -> None:
        group = self.group
        group.attrs |= attrs
        group.folder.put(f"{group.path}/zarr.json", chunks.group_document(group.attrs))

    def drop_pictures(self, slots: Iterable[int]) -> None:
        """Delete pictures, after the columns have stopped vouching for them."""
        slots = list(slots)
        self.group.columns["stored_bytes"][slots] = 0
        self.flush()
        for slot in slots:
            for key in self.group.picture_keys(slot):
                self.group.folder.delete(key)

    def _widen_pictures(self) -> None:
        """Rewrite them as float64, for a tighter tolerance. A damaged one stays damaged."""
        group, narrow = self.group, self.group.pixels
        group.attrs["dtype"] = "float64"
        for slot in map(int, np.flatnonzero(group.columns["stored_bytes"])):
            with suppress(chunks.DamagedError):
                pictures = {
                    name: narrow.read(group.folder, f"{group.path}/{name}", slot)
                    for name in group.attrs["pictures"]
                }
                group.columns["stored_bytes"][slot] = self._put_pictures(slot, pictures)

    def _put_pictures(self, slot: int, pictures: Mapping[str, np.ndarray]) -> int:
        group = self.group
        files = {
            f"{group.path}/{picture}/{name}": data
            for picture, image in pictures.items()
            for name, data in group.pixels.encode(image, slot)
        }
        group.folder.put_many(files)
        return sum(map(len, files.values()))

    def _withdraw_stale_marks(self) -> None:
        """Clear `done` on disk for rows that are about to change: they span many files."""
        group = self.group
        keep = group.columns["done"].copy()
        keep[list(self._unsaved)] = False
        for block in range(block_count(group.attrs["slots"])):
            key = f"{group.path}/done/c.{block}"
            if chunks.is_sound(group.stored.get(key)):
                marks = chunks.decode(group.stored[key], (BLOCK,), "bool")
                valid = marks & keep[block * BLOCK : (block + 1) * BLOCK]
                if (valid != marks).any():
                    self._put({key: chunks.encode(valid, "bool")})

    def _changed_chunks(self, columns: Mapping[str, np.ndarray]) -> dict[str, bytes]:
        group, kinds = self.group, all_columns(self.group.attrs)
        encoded = {
            f"{group.path}/{name}/{kinds[name].chunk_name(block)}": chunks.encode(
                values[block * BLOCK : (block + 1) * BLOCK], kinds[name].dtype
            )
            for name, values in columns.items()
            for block in range(block_count(group.attrs["slots"]))
        }
        return {key: data for key, data in encoded.items() if group.stored.get(key) != data}

    def _put(self, files: dict[str, bytes]) -> None:
        self.group.folder.put_many(files)
        self.group.stored |= files

"""Writing one chain, in an order that is safe to cut off after any file.

Pictures come first, then the columns, then the marks that vouch for them (`scored` and `done`),
then the attributes. Each is synced before the next. A mark is withdrawn before what it vouches for
is replaced.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import numpy as np

from tvsweep._core.background import begin
from tvsweep._store import chunks, journal
from tvsweep._store.backend import StorageBackend
from tvsweep._store.chain_state import Group, chain_files, read_group
from tvsweep._store.layout import CHECKS, COLUMNS, HISTORY, blank_columns, metric_names

_SMALL_BYTES = 2**17  # a picture below this waits for the next flush: a thread would cost more
# Writes in flight to an object store, which hide its latency.
_REMOTE_WRITES = 8
# The memory that pictures may hold while they are being written, or wait to be.
_WRITING_BYTES = 2**25
# Attributes that say how the stored files are laid out, which a later run must leave as they are.
_LAYOUT = ("dtype", "chunks", "format_version")


class ChainWriter:
    """The one writer of a chain's columns or, with `segment`, one of several that keep journals.

    The group's folder should be one from `claims.claimed`.
    """

    def __init__(self, group: Group, *, segment: bool = False) -> None:
        self.group = group
        self._segment = segment
        self._unsaved: dict[int, journal.Row] = {}
        self._held_bytes = 0
        self._replaced: set[int] = set()  # slots whose stored marks the next flush withdraws
        self._writing: deque[tuple[int, Future[int]]] = deque()

    @classmethod
    def open(
        cls, folder: StorageBackend, name: str, attrs: Mapping[str, Any], lams: Iterable[float]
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
        group.attrs |= {key: value for key, value in attrs.items() if key not in _LAYOUT} | kept
        writer.add_lams(lams)
        return writer

    @classmethod
    def _create(
        cls, folder: StorageBackend, name: str, attrs: Mapping[str, Any], lams: list[float]
    ) -> ChainWriter:
        journal.clear(folder, name)
        files = chain_files(folder, name, {**attrs, "slots": len(lams)})
        columns = blank_columns(files.attrs)
        columns["lam"][: len(lams)] = lams
        files.create(columns)
        return cls(Group(files, columns))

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
        group.folder.put_many(group.files.outdated_documents())
        self.save_attrs()

    def begin_pictures(self, slot: int) -> None:
        """Withdraw a solve, so that others may write its pictures at `files.chunk_key`."""
        if self.group.columns["done"][slot]:
            self.group.columns["done"][slot] = False
            self._replaced.add(slot)
            self.flush()

    def add_solve(
        self,
        slot: int,
        values: Mapping[str, Any],
        history: Mapping[str, np.ndarray],
        pictures: Mapping[str, np.ndarray],
        written: int = 0,
    ) -> None:
        """Start writing the pictures, unless others have `written` so many bytes of them.

        The solve counts as finished from the next `flush`.
        """
        group = self.group
        # A metric that is not among the values was that of an earlier solve at this λ.
        row: journal.Row = dict.fromkeys(metric_names(group.attrs), np.nan)
        row |= {name: value for name, value in values.items() if name in group.columns}
        for name in HISTORY:
            checks = np.asarray(history[name], float)[-CHECKS:].tolist()
            row[f"history_{name}"] = checks + [np.nan] * (CHECKS - len(checks))
        if group.columns["done"][slot]:
            self._replaced.add(slot)
        size = sum(picture.nbytes for picture in pictures.values())
        is_held = size < _SMALL_BYTES or slot in self._replaced
        if pictures and is_held:
            written = group.files.hold(slot, pictures)
            self._held_bytes += written
        row |= {"lam": float(group.columns["lam"][slot]), "stored_bytes": written, "done": True}
        group.set_row(slot, row)
        self._unsaved[slot] = row
        if pictures and not is_held:
            # Beside the next solve: over a network, a write can take longer than that does.
            self._writing.append((slot, begin(group.files.put_pictures, slot, pictures)))
            most = 1 if group.folder.is_local else _REMOTE_WRITES
            self.await_pictures(leaving=max(1, min(most, _WRITING_BYTES // size)))
        elif self._held_bytes > _WRITING_BYTES:
            self.flush()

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
            lams = group.columns["lam"]
            self._journal({s: {"lam": float(lams[s]), "done": False} for s in self._replaced})
            group.files.put_held()
            self._journal(self._unsaved)
        else:
            group.files.save(group.columns, self._replaced)
            if group.journalled:
                journal.clear(group.folder, group.name)
                group.journalled = False
        self._unsaved, self._replaced, self._held_bytes = {}, set(), 0

    def save_attrs(self, **attrs: Any) -> None:
        group = self.group
        group.attrs |= attrs
        document = {f"{group.files.path}/zarr.json": chunks.group_document(group.attrs)}
        group.folder.put_many(document, synced=bool(group.columns["done"].any()))

    def finish_pictures(self, dropped: Iterable[int]) -> None:
        """Delete some, after the columns have stopped vouching for them, and pack the others."""
        dropped = list(dropped)
        self.group.columns["stored_bytes"][dropped] = 0
        self.flush()
        self.group.files.finish(self.group.columns, dropped)

    def _journal(self, rows: dict[int, journal.Row]) -> None:
        if rows:
            journal.append(self.group.folder, self.group.name, rows)

    def _widen_pictures(self) -> None:
        """Rewrite them as float64, for a tighter tolerance. A damaged one stays damaged."""
        group, narrow = self.group, self.group.pixels
        group.attrs["dtype"] = "float64"
        for slot in map(int, np.flatnonzero(group.columns["stored_bytes"])):
            with suppress(chunks.DamagedError):
                pictures = {
                    name: group.files.picture(narrow, name, slot)
                    for name in group.attrs["pictures"]
                }
                group.columns["stored_bytes"][slot] = group.files.put_pictures(slot, pictures)
        # Or a kill could leave records that vouch for pictures of a type that no reader expects.
        self.save_attrs()
        group.files.finish(group.columns, [])

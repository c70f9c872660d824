"""Writing one chain, in an order that is safe to cut off after any file.

Pictures come first, then the columns, then the marks that vouch for them (`scored` and `done`),
then the attributes. Each is synced before the next. A mark is withdrawn before what it vouches for
is replaced.
"""

from __future__ import annotations

import json
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tvsweep._core.background import begin
from tvsweep._core.errors import DamagedError
from tvsweep._core.metadata import (
    CHECKS,
    HISTORY,
    ChainMetadata,
    ScoreRecord,
    StoredSelection,
)
from tvsweep._store.backend import StorageBackend
from tvsweep._store.chain_state import ChainState, Row, append_journal, chain_files, clear_journal
from tvsweep._store.layout import ID_LENGTH, SCORED, TILES, blank_columns
from tvsweep._store.reader import ChainReader
from tvsweep._store.tiles import ChainScratch, TileWriter

_SMALL_BYTES = 2**17  # a picture below this waits for the next flush: a thread would cost more
# Writes in flight. They hide the latency of an object store, or of a disk's syncs.
_MOST_WRITES = 8
# The memory that pictures may hold while they are being written, or wait to be.
_WRITING_BYTES = 2**25


class ChainWriter:
    """The one writer of a chain's columns or, for a segment, one of several that keep journals.

    `Store.write_chain` makes it. Changes stay in memory until `save`, and solves are named by λ.
    """

    def __init__(
        self, state: ChainState, require_lock: Callable[[], None], *, segment: bool = False
    ) -> None:
        self._state, self._require_lock, self._segment = state, require_lock, segment
        self._unsaved: dict[int, Row] = {}
        self._held_bytes = 0
        self._replaced: set[int] = set()  # slots whose stored marks the next flush withdraws
        self._writing: deque[tuple[int, Future[int]]] = deque()

    @property
    def metadata(self) -> ChainMetadata:
        return self._state.metadata

    def read(self) -> ChainReader:
        """The chain as it stands, with what is not yet saved."""
        return ChainReader(self._state)

    def update(self, **changes: object) -> None:
        """Change fields of the metadata. `save_metadata` stores them."""
        self._state.update(**changes)

    def save_metadata(self, **changes: object) -> None:
        self._state.update(**changes)
        self._state.files.put_metadata(synced=bool(self._state.columns["done"].any()))

    def save(self) -> None:
        """Store the solves and their records. Raises AbandonedError if the lock is lost."""
        self._require_lock()
        self._flush()

    def take_up(self, planned: ChainMetadata, lams: Iterable[float]) -> None:
        """Bring a stored chain up to a plan's metadata and values of λ, and mend its documents."""
        if planned.dtype == "float64" != self.metadata.dtype:
            self._widen_pictures()
        self._state.files.metadata = self.metadata.updated_by(planned)
        self._grow([lam for lam in lams if self._state.slot_of(lam) is None])

    def add_lams(self, lams: Iterable[float]) -> None:
        """Make room for those of these values that are new."""
        if new := [lam for lam in lams if self._state.slot_of(lam) is None]:
            self.save()
            self._grow(new)

    def stored_lam(self, lam: float) -> float:
        """The stored value that differs from `lam` by rounding at most."""
        return float(self._state.columns["lam"][self._slot(lam)])

    def add_solve(
        self,
        lam: float,
        values: Mapping[str, float | str],
        history: Mapping[str, np.ndarray],
        pictures: Mapping[str, np.ndarray],
        record: ScoreRecord,
        written: int = 0,
    ) -> None:
        """Add a solve, and start writing its pictures, unless tiles have `written` them."""
        state, slot = self._state, self._slot(lam)
        # A metric that is not among the values was that of an earlier solve at this λ.
        row: Row = dict.fromkeys(self.metadata.user_metrics, np.nan)
        given = {**values, SCORED: _as_text(record), "kept": bool(state.columns["kept"][slot])}
        row |= {name: value for name, value in given.items() if name in state.columns}
        for name in HISTORY:
            checks = np.asarray(history[name], float)[-CHECKS:].tolist()
            row[f"history_{name}"] = checks + [np.nan] * (CHECKS - len(checks))
        if state.columns["done"][slot]:
            self._replaced.add(slot)
        size = sum(picture.nbytes for picture in pictures.values())
        is_held = size < _SMALL_BYTES or slot in self._replaced
        if pictures and is_held:
            written = state.files.hold(slot, pictures)
            self._held_bytes += written
        row |= {"lam": float(state.columns["lam"][slot]), "stored_bytes": written, "done": True}
        state.set_row(slot, row)
        self._unsaved[slot] = row
        if pictures and not is_held:
            # Beside the next solve: over a network, a write can take longer than that does.
            self._writing.append((slot, begin(state.files.put_pictures, slot, pictures)))
            self.await_pictures(leaving=max(1, min(_MOST_WRITES, _WRITING_BYTES // size)))
        elif self._held_bytes > _WRITING_BYTES:
            self._flush()

    def await_pictures(self, leaving: int = 0) -> None:
        """Wait for the pictures that are being written. A failure forgets its solve."""
        while len(self._writing) > leaving:
            slot, written = self._writing.popleft()
            outcome: Row = {"done": False}
            try:
                outcome = {"stored_bytes": written.result()}
            finally:
                self._unsaved[slot] |= outcome
                self._state.set_row(slot, outcome)

    def withdraw(self, lams: Iterable[float]) -> None:
        """Forget solves whose pictures have proved damaged."""
        for lam in lams:
            self._state.set_row(self._slot(lam), {"done": False, "stored_bytes": 0})

    def set_scores(self, lam: float, values: Mapping[str, float], record: ScoreRecord) -> None:
        self._state.set_row(self._slot(lam), {**values, SCORED: _as_text(record)})

    def clear_metric(self, name: str) -> None:
        self._state.columns[name][:] = np.nan

    def withdraw_stale_scores(self) -> None:
        """Blank the scores by an earlier reference or metric, so that no curve mixes the two."""
        state, metadata = self._state, self.metadata
        if SCORED not in state.columns:
            return
        valid = {slot: state.scored(slot).valid_for(metadata) for slot in state.finished()}
        for slot, record in valid.items():
            state.columns[SCORED][slot] = _as_text(record)
        self._flush()  # first, so that a crash leaves no mark that vouches for a blank
        for slot, record in valid.items():
            state.set_row(slot, dict.fromkeys(record.outdated_columns(metadata), np.nan))
        self._flush()

    def select(self, selection: StoredSelection) -> None:
        columns = self._state.columns
        columns["selected"] = columns["lam"] == selection["lam"]
        self.update(selection=selection)

    def keep_pictures(self, lams: Iterable[float]) -> None:
        """Mark the pictures at these λ, present or to come, as ones that `finish` leaves."""
        self._state.columns["kept"][[self._slot(lam) for lam in lams]] = True

    def needs_pictures(self, lam: float) -> bool:
        """Whether a new solve must store its pictures, as they are kept or replace others."""
        columns, slot = self._state.columns, self._slot(lam)
        return bool(columns["stored_bytes"][slot] or columns["kept"][slot])

    def finish(self) -> None:
        """Save, delete the pictures that are not kept, and give the others their final form."""
        self.save()
        columns = self._state.columns
        dropped = np.flatnonzero((columns["stored_bytes"] > 0) & ~columns["kept"]).tolist()
        columns["stored_bytes"][dropped] = 0
        self._flush()  # first, so that no record vouches for a picture that has gone
        self._state.files.finish(columns, dropped)

    def tile_writer(self, lam: float) -> TileWriter:
        """Withdraw any solve at this λ, so that workers may write its pictures tile by tile."""
        state, slot = self._state, self._slot(lam)
        if state.columns["done"][slot]:
            state.columns["done"][slot] = False
            self._replaced.add(slot)
            self._flush()
        return TileWriter(state.files, slot, self._require_lock)

    def scratch(self) -> ChainScratch:
        """The place for the checkpoints of a solve in tiles."""
        return ChainScratch(self._state.folder, f"{TILES}/{self._state.name[-ID_LENGTH:]}")

    def _slot(self, lam: float) -> int:
        slot = self._state.slot_of(lam)
        assert slot is not None, "every λ is given a slot before it is solved"
        return slot

    def _grow(self, new: Sequence[float]) -> None:
        """Give each new λ a slot and each new metric a column, and mend the array documents."""
        state, old = self._state, self.metadata.slots
        state.update(slots=old + len(new))
        grown = blank_columns(state.metadata)
        for name, values in state.columns.items():
            grown[name][:old] = values[:old]
        grown["lam"][old : old + len(new)] = new
        state.columns = grown
        self._flush()
        state.folder.put_many(state.files.outdated_documents())
        self.save_metadata()

    def _flush(self) -> None:
        state = self._state
        self.await_pictures()
        if self._segment:
            lams = state.columns["lam"]
            self._journal({s: {"lam": float(lams[s]), "done": False} for s in self._replaced})
            state.files.put_held()
            self._journal(self._unsaved)
        else:
            state.files.save(state.columns, self._replaced)
            if state.journalled:
                clear_journal(state.folder, state.name)
                state.journalled = False
        self._unsaved, self._replaced, self._held_bytes = {}, set(), 0

    def _journal(self, rows: dict[int, Row]) -> None:
        if rows:
            append_journal(self._state.folder, self._state.name, rows)

    def _widen_pictures(self) -> None:
        """Rewrite the pictures as float64, for a tighter tolerance. A damaged one stays damaged."""
        state = self._state
        narrow = chain_files(state.folder, state.name, state.metadata)
        state.update(dtype="float64")
        for slot in map(int, np.flatnonzero(state.columns["stored_bytes"])):
            with suppress(DamagedError):
                pictures = {name: narrow.picture(name, slot, ()) for name in self.metadata.pictures}
                state.columns["stored_bytes"][slot] = state.files.put_pictures(slot, pictures)
        # Or a kill could leave records that vouch for pictures of a type that no reader expects.
        self.save_metadata()
        state.files.finish(state.columns, [])


def create_chain(
    folder: StorageBackend, name: str, planned: ChainMetadata, lams: Sequence[float]
) -> ChainState:
    """Write a new chain with no solves, in place of whatever is left of an old one."""
    clear_journal(folder, name)
    files = chain_files(folder, name, replace(planned, slots=len(lams)))
    columns = blank_columns(files.metadata)
    columns["lam"][: len(lams)] = lams
    files.create(columns)
    return ChainState(files, columns)


def _as_text(record: ScoreRecord) -> str:
    return json.dumps(vars(record), sort_keys=True)

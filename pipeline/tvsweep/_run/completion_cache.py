"""Remembers that a sweep is complete, so that running it again repeats neither reads nor report."""

from __future__ import annotations

import hashlib
import json
import os
import shlex
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from importlib.metadata import version

from tvsweep._core.errors import clause
from tvsweep._core.plan import Plan
from tvsweep._run.pending_work import PendingWork, survey
from tvsweep._run.work import ChainWork
from tvsweep._store import Store, StoredChain, chunks
from tvsweep._store.backend import PRIVATE
from tvsweep._store.layout import CHAINS, INPUTS, JOURNALS
from tvsweep._store.store import REPORT
from tvsweep._track.content import ParentRunContent

_CACHE_FILE = f"{PRIVATE}/complete"

_STAMP = f"{PRIVATE}/reported"


@dataclass(frozen=True)
class RunSummary:
    """What the end of a run takes from the chains."""

    tables: str
    overview: ParentRunContent | None  # None unless they were tracked


class CompletionCache:
    """The caller holds the lock. `report` is whether the run is to leave a report."""

    def __init__(
        self, store: Store, plan: Plan, jobs: Sequence[ChainWork], *, report: bool
    ) -> None:
        self.applies = store.folder.is_local and not any(job.checksums for job in jobs)
        self._store, self._plan, self._jobs, self._report = store, plan, jobs, report
        self._complete: dict[str, object] | None = None

    def recall(self) -> tuple[PendingWork, RunSummary] | None:
        if not self.applies:
            return None
        try:
            record = json.loads(chunks.decompress(self._store.folder.get(_CACHE_FILE)))
        except chunks.DamagedError:
            return None
        if record["request"] != self._request() or record["state"] != self._state(record["files"]):
            return None
        overview = record["overview"] and ParentRunContent(**record["overview"])
        planned = {job.name: job.expected for job in self._jobs}
        work = PendingWork([], planned, {}, record["reused"])
        return work, RunSummary(record["tables"], overview)

    def survey(self) -> PendingWork:
        if not self.applies:
            return survey(self._jobs, self._store)
        files = self._files()
        state, work = self._state(files), survey(self._jobs, self._store)
        found = {"files": files, "state": state, "reused": work.reused}
        self._complete = None if work.jobs else found
        return work

    def keep(self, summary: RunSummary) -> None:
        """After the report is written. Nothing is kept unless the last survey found no work."""
        if self._complete is not None:
            record = self._complete | asdict(summary) | {"request": self._request()}
            with suppress(OSError):  # it only saves time
                self._store.folder.put(
                    _CACHE_FILE, chunks.compress_with_crc(json.dumps(record).encode())
                )

    def _request(self) -> str:
        requests = [(job.name, job.request) for job in self._jobs]
        asked = [version("tvsweep"), self._plan.config_yaml, requests]
        report = self._report and self._stamps([REPORT])
        return hashlib.sha256(json.dumps([asked, report]).encode()).hexdigest()

    def _files(self) -> list[str]:
        store, files = self._store, list[str]()
        root = len(store.folder.location) + 1
        for prefix, groups in ((CHAINS, store.names()), (INPUTS, store.input_names())):
            for group in groups:
                for folder, _, names in os.walk(f"{store.folder.location}/{prefix}/{group}"):
                    files += [f"{folder[root:]}/{name}" for name in names]
        return files

    def _state(self, files: Iterable[str]) -> str:
        listings = [self._store.folder.names(prefix) for prefix in (CHAINS, JOURNALS)]
        return hashlib.sha256(json.dumps([listings, self._stamps(files)]).encode()).hexdigest()

    def _stamps(self, files: Iterable[str]) -> list[int]:
        location, stamps = self._store.folder.location, list[int]()
        for file in files:
            try:
                status = os.stat(f"{location}/{file}")  # noqa: PTH116
                stamps += status.st_size, status.st_mtime_ns
            except OSError:
                stamps.append(-1)
        return stamps


def refresh_report(store: Store, chains: list[StoredChain], *, changed: bool = True) -> bool:
    """Returns whether it is up to date. The results are safe by now, so a failure only warns.

    If no chain has `changed`, a report that was made of the very same sweep is kept.
    """
    folder, out = store.folder, store.folder.location
    try:
        if not changed and folder.get(_STAMP) == _stamp(store, chains):
            return True
        from tvsweep._report import write_report

        write_report(out, chains)
        folder.put(_STAMP, _stamp(store, chains))
    except Exception as error:
        warnings.warn(
            f"The report was not written: {clause(error)}. "
            f"Try again with: tvsweep report {shlex.quote(out)}",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


def _stamp(store: Store, chains: list[StoredChain]) -> bytes:
    """The report's size is part of it, to tell one that has been deleted or replaced."""
    about = {key: value for key, value in store.attrs.items() if key != "updated"}
    states = [
        (chain.name, chain.state, chain.attrs["request"], chain.selection, len(chain))
        for chain in chains
    ]
    seconds = sum(float(chain.curves["seconds"].sum()) for chain in chains)
    facts = [about, states, seconds, store.folder.sizes("").get(REPORT)]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest().encode()

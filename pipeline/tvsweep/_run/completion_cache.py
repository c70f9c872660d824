"""Remembering that a very large sweep is complete, so that running it again need not read it.

The cache has the size and time of each stored file, taken before a survey that found nothing to do.
It holds for as long as they and the request stay the same. Small sweeps are always read in full.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from importlib.metadata import version

from tvsweep._plan import Plan
from tvsweep._run.job import ChainWork
from tvsweep._run.pending_work import PendingWork, survey
from tvsweep._store import Store, chunks
from tvsweep._store.folder import PRIVATE
from tvsweep._store.layout import CHAINS, INPUTS, JOURNALS
from tvsweep._store.root import REPORT
from tvsweep._track.overview import ParentRunContent

_CACHE_FILE = f"{PRIVATE}/complete"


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

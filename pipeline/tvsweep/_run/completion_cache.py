"""Remembers a run that left the sweep complete, so that the same run need not repeat its work.

One record holds a digest of the request and two proofs that the store is unchanged. The chains'
states, which are read anyway, spare a small sweep its report. The sizes and times of the files
spare a sweep that is too large for checksums even the reading of its chains.
"""

from __future__ import annotations

import hashlib
import json
import shlex
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version

from tvsweep._core.errors import clause
from tvsweep._core.plan import Plan
from tvsweep._core.values import Keywords
from tvsweep._run.pending_work import PendingWork, find_pending
from tvsweep._run.work import ChainWork
from tvsweep._store import ChainReader, Store
from tvsweep._track.content import ParentRunContent


@dataclass(frozen=True)
class RunSummary:
    """The tables that the end of a run prints, and the content that it logs."""

    tables: str
    overview: ParentRunContent | None  # None unless they were tracked


class CompletionCache:
    """The record of a locked store. `report` is whether the run is to leave a report."""

    def __init__(
        self, store: Store, plan: Plan, jobs: Sequence[ChainWork], *, report: bool
    ) -> None:
        self.stamps_files = store.is_local and not any(job.checksums for job in jobs)
        self._store, self._jobs, self._report = store, jobs, report
        requests = [(job.name, job.request) for job in jobs]
        self._asked = _digest([version("tvsweep"), plan.config_yaml, requests])
        record = json.loads(store.read_cache() or b"{}")
        self._record = record if record.get("request") == self._request() else {}
        self._files: Keywords = {}  # stamped before a search that found no work

    def recall(self) -> tuple[PendingWork, RunSummary] | None:
        """The outcome of the recorded run, if no file has changed since."""
        record = self._record
        if not (self.stamps_files and "files" in record):
            return None
        if record["stamp"] != self._store.stamp(record["files"]):
            return None
        overview = record["overview"] and ParentRunContent(**record["overview"])
        planned = {job.name: job.expected for job in self._jobs}
        return PendingWork([], planned, {}, record["reused"]), RunSummary(
            record["tables"], overview
        )

    def find_pending(self) -> PendingWork:
        files = self._store.list_files() if self.stamps_files else []
        stamps = {"files": files, "stamp": self._store.stamp(files)} if files else {}
        work = find_pending(self._jobs, self._store)
        self._record = {} if work.jobs else self._record
        self._files = {} if work.jobs or not stamps else stamps | {"reused": work.reused}
        return work

    def has_report_of(self, chains: Sequence[ChainReader]) -> bool:
        return bool(self._record.get("chains") == self._states(chains))

    def keep(self, chains: Sequence[ChainReader], summary: RunSummary | None) -> None:
        """Record a run whose report is written. Without a `summary`, the next reads the chains."""
        record = {"request": self._request(), "chains": self._states(chains)}
        if summary and self._files:
            record |= self._files | asdict(summary)
        if self._report or "files" in record:
            with suppress(OSError):  # it only saves time
                self._store.write_cache(json.dumps(record).encode())

    def _request(self) -> str:
        """A digest of the request, and of the report's size, to tell one that has been replaced."""
        return _digest([self._asked, self._report and self._store.file_size(Store.REPORT) + 1])

    def _states(self, chains: Sequence[ChainReader]) -> str:
        about = replace(self._store.metadata, updated="").to_attrs()
        states = [(c.name, c.metadata.request, c.metadata.selection, len(c)) for c in chains]
        return _digest([about, states, sum(float(c.curves["seconds"].sum()) for c in chains)])


def _digest(facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def try_writing_report(store: Store, chains: Sequence[ChainReader]) -> bool:
    """Write report.html and the viewer's reduced copies, and return whether that worked.

    A failure only warns.
    """
    try:
        from tvsweep._report.build import build_report
        from tvsweep._report.live import store_levels

        store.write_file(Store.REPORT, build_report(store, chains))
        store_levels(store, chains)
    except Exception as error:
        warnings.warn(
            f"The report was not written: {clause(error)}. "
            f"Try again with: tvsweep report {shlex.quote(store.location)}",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True

"""Logging beside the solves, led by a thread of the driver. Nothing here can fail a sweep."""

from __future__ import annotations

import queue
import shlex
import threading
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress

from tvsweep._core.errors import clause
from tvsweep._core.settings import TrackingConfig
from tvsweep._store import ChainReader, Store
from tvsweep._track import client
from tvsweep._track.content import ParentRunContent, overview_of, totals_of
from tvsweep._track.mirror import Mirror, MirrorProcess

_CLOSING_SECONDS = 8.0
# A process imports MLflow anew for each sweep, which takes as long as logging this many chains.
_MOST_CHAINS_IN_THREAD = 20


class Tracker:
    """Logs a sweep of `size` chains. Call `start`, then `log` as chains end, and then `finish`.

    Leaving it waits for MLflow to catch up; after an error, only for the runs to close.
    """

    def __init__(self, store: Store, config: TrackingConfig, size: int) -> None:
        self.error: str | None = None
        self.overview: ParentRunContent | None = None  # of what was logged
        self._store, self._config, self._size = store, config, size
        self._uri = client.tracking_uri()
        self._names: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._chains: Sequence[ChainReader] | ParentRunContent = ()
        self._process: MirrorProcess | None = None
        self._abort_status: str | None = None
        self._has_runs = False
        self._ended = threading.Event()
        self._ended.set()

    def __enter__(self) -> Tracker:
        if self._config.enabled and self._size > _MOST_CHAINS_IN_THREAD:
            with suppress(OSError):  # then the thread does it all
                self._process = MirrorProcess()
        return self

    def start(self) -> None:
        """Start logging, once the store records its plan. Until then, nothing reaches MLflow."""
        if self._config.enabled:
            # `requests` silences this while the thread imports it, but filters are shared: another
            # thread that leaves `catch_warnings` just then would undo that.
            warnings.filterwarnings("ignore", "SOCKS support in urllib3")
            self._ended.clear()
            threading.Thread(target=self._work, name="tvsweep-tracker", daemon=True).start()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                self.wait(None)
        except KeyboardInterrupt:
            self._abort("KILLED")
            raise
        if kind is not None:
            self._abort("KILLED" if issubclass(kind, KeyboardInterrupt) else "FAILED")

    @property
    def backlog(self) -> int:
        return self._names.qsize()

    def log(self, names: Iterable[str]) -> None:
        """Log these chains as the store now has them."""
        for name in names:
            self._names.put(name)

    def finish(self, chains: Sequence[ChainReader] | ParentRunContent) -> None:
        """Take all the store's chains as they end up. Any that MLflow still lacks is logged too.

        An earlier `overview` may stand for them. They are then read only if MLflow needs them.
        """
        self._chains = chains
        self._names.put(None)

    def wait(self, seconds: float | None) -> bool:
        """Wait after `finish`, and return whether all is logged or given up."""
        return self._ended.wait(seconds)

    def describe(self) -> str:
        where = client.sqlite_file(self._uri) or self._uri
        if self.error is None:
            return client.without_password(f"MLflow: {where} (`tvsweep ui` shows it)")
        return client.without_password(
            f"MLflow at {where} is not up to date: {self.error}. The results are safe; "
            f"catch up with: tvsweep track {shlex.quote(self._store.location)}"
        )

    def _abort(self, status: str) -> None:
        self._abort_status = status
        self._names.put(None)
        if self._has_runs:
            self._ended.wait(_CLOSING_SECONDS)
        if self._process is not None:
            # Its pipes are the thread's to close, while there is one.
            (self._process.release if self._ended.is_set() else self._process.kill)()

    def _work(self) -> None:
        mirror, is_open = self._process or Mirror(), False
        try:
            mirror.connect(self._uri, self._config.experiment)
            # In this order, either `_abort` waits for this thread or this thread opens no run.
            self._has_runs = True
            if self._abort_status:
                return
            mirror.open(self._store.location, self._config)
            is_open = True
            self._keep_up(mirror)
        except Exception as error:
            self.error = clause(client.without_password(str(error)))
            if is_open:
                with suppress(Exception):
                    mirror.close("FAILED")
        finally:
            if self._process is not None:
                self._process.release()
            self._ended.set()

    def _keep_up(self, mirror: Mirror | MirrorProcess) -> None:
        if self._drain(mirror):
            chains = self._chains
            if isinstance(chains, ParentRunContent):
                self.overview, chains = chains, ()
            else:
                self.overview = overview_of(self._store, chains, self._config)
            unchecked = mirror.unchecked(self.overview)
            self.log(unchecked or ())
            self._names.put(None)
            if self._drain(mirror):
                is_current = unchecked is None
                totals = (
                    None
                    if is_current
                    else totals_of(chains or self._store.chains(), self._store.metadata)
                )
                mirror.finish(self.overview, totals)
                return
        mirror.close(self._abort_status or "FAILED")

    def _drain(self, mirror: Mirror | MirrorProcess) -> bool:
        """Log the chains up to the next None. Returns whether to go on."""
        while not self._abort_status and (name := self._names.get()) is not None:
            mirror.log(name)
        return not self._abort_status


def track_store(store: Store, config: TrackingConfig) -> Tracker:
    """Bring MLflow up to date with all of a store, and return the tracker that did."""
    with Tracker(store, config, len(store.metadata.planned)) as tracker:
        tracker.start()
        # Each is checked against MLflow, so that a run which was deleted there comes back.
        tracker.log(store.names())
        tracker.finish(store.chains())
    return tracker

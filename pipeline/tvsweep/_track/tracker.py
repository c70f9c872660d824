"""Logging beside the solves, in a thread of the driver. Nothing here can fail a sweep."""

from __future__ import annotations

import queue
import shlex
import threading
from collections.abc import Iterable
from contextlib import suppress

from tvsweep._errors import one_line
from tvsweep._store import Store
from tvsweep._track import client
from tvsweep._track.schema import TrackingConfig

_CLOSING_SECONDS = 8.0


class Tracker:
    """Leaving it waits for MLflow to catch up; after an error, only for the runs to close."""

    def __init__(self, store: Store, config: TrackingConfig) -> None:
        self.error: str | None = None
        self._store, self._config = store, config
        self._uri = client.tracking_uri()
        self._names: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._abort_status: str | None = None
        self._has_runs = False
        self._ended = threading.Event()

    def __enter__(self) -> Tracker:
        if self._config.enabled:
            threading.Thread(target=self._work, name="tvsweep-tracker", daemon=True).start()
        else:
            self._ended.set()
        return self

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

    def wait(self, seconds: float | None) -> bool:
        """Say that no more chains will come. Returns whether all is logged, or given up."""
        self._names.put(None)
        return self._ended.wait(seconds)

    def describe(self) -> str:
        where = client.sqlite_file(self._uri) or self._uri
        if self.error is None:
            return client.without_password(f"MLflow: {where} (`tvsweep ui` shows it)")
        return client.without_password(
            f"MLflow at {where} is not up to date: {self.error}. The results are safe; "
            f"catch up with: tvsweep track {shlex.quote(self._store.folder.location)}"
        )

    def _abort(self, status: str) -> None:
        self._abort_status = status
        self._names.put(None)
        if self._has_runs:
            self._ended.wait(_CLOSING_SECONDS)

    def _work(self) -> None:
        runs = None
        try:
            mlflow = client.connect(self._uri)
            experiment = client.experiment_id(mlflow, self._uri, self._config.experiment)
            from tvsweep._track.runs import SweepRuns

            # In this order, either `_abort` waits for this thread or this thread opens no run.
            self._has_runs = True
            if self._abort_status:
                return
            runs = SweepRuns(mlflow, experiment, self._store, self._config)
            while (name := self._names.get()) is not None and not self._abort_status:
                if (chain := self._store.chain(name)) is not None:
                    runs.log_chain(chain)
            runs.close(self._abort_status) if self._abort_status else runs.finish()
        except Exception as error:
            self.error = one_line(client.without_password(str(error))).rstrip(".")
            if runs is not None:
                with suppress(Exception):
                    runs.close("FAILED")
        finally:
            self._ended.set()

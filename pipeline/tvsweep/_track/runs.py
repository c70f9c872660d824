"""A store's runs in MLflow: a parent for the sweep, and a child for each chain.

Runs are found by their tags, so logging the same store again changes only what has changed.
"""

from __future__ import annotations

import json
import math
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag

from tvsweep._core.errors import DamagedError
from tvsweep._core.settings import TrackingConfig
from tvsweep._results.display import write_pictures
from tvsweep._store import ChainReader, Store
from tvsweep._track import content
from tvsweep._track.client import sqlite_file
from tvsweep._track.content import ParentRunContent, Totals, acceptable_details, detail_for
from tvsweep._track.database_internals import FinishedRun, insert_run

_SWEEP, _CHAIN, _FINGERPRINT = "tvsweep.sweep", "tvsweep.chain", "tvsweep.fingerprint"
_PARENT = "mlflow.parentRunId"
# Of the parent: the sweep's folder, and a digest of what the children hold once all are logged.
_OUT, _DIGEST = "tvsweep.out", "tvsweep.digest"
_SETTING = "config."
_STATUS = {"finished": "FINISHED", "failed": "FAILED", "unfinished": "KILLED"}
_BATCH = 800  # MLflow takes 1,000 values in a call, parameters included
_TAG_BATCH = 100
_PAGE = 1000  # runs


class SweepRuns:
    def __init__(
        self, client: MlflowClient, experiment: str, store: Store, config: TrackingConfig
    ) -> None:
        self._client, self._experiment = client, experiment
        self._database = sqlite_file(client.tracking_uri)
        self._store, self._config = store, config
        self._name = config.name or Path(store.location).name
        size = len(store.metadata.planned)
        self._detail = detail_for(config, size)
        self._acceptable = list(acceptable_details(config, size))
        self._visited: set[str] = set()
        self._parent = self._open_parent()

    def log(self, name: str) -> None:
        """Log a chain as the store now has it."""
        self._visited.add(name)
        if (chain := self._store.chain(name)) is None:
            return
        old_id, old_fingerprint = self._children.get(chain.name, (None, None))
        fingerprints = (content.fingerprint(chain, detail) for detail in self._acceptable)
        if (fingerprint := next(fingerprints)) == old_fingerprint:
            return
        if old_fingerprint is not None and old_fingerprint in fingerprints:
            return
        if old_id is not None:
            # Points and parameters cannot be changed in place.
            self._client.delete_run(old_id)
        tags = self._tags() | {
            _CHAIN: chain.name,
            _FINGERPRINT: fingerprint,
            _PARENT: self._parent.info.run_id,
            "mlflow.note.content": content.note(chain),
        }
        run = FinishedRun(
            name=content.run_name(self._name, chain, self._store.metadata.swept),
            status=_STATUS[chain.metadata.state],
            tags=tags,
            params=content.params(chain),
            points=list(content.metrics(chain, self._detail)),
            write_files=partial(_write_files, chain) if self._detail.pictures else None,
        )
        if not (self._database and insert_run(self._database, self._experiment, run, _now())):
            self._send(run)

    def unchecked(self, overview: ParentRunContent) -> list[str] | None:
        """The chains that may still need logging, or None if MLflow has just this sweep."""
        if not self._visited and self._parent.data.tags.get(_DIGEST) == overview.digest:
            return None
        return [name for name in overview.names if name not in self._visited]

    def finish(self, overview: ParentRunContent, totals: Totals | None) -> None:
        """Log the totals, if they are new, and the sweep's files, and close the parent."""
        run_id = self._parent.info.run_id
        files = {name: self._store.read_file(name) for name in (Store.CONFIG, Store.REPORT)}
        if totals is not None:
            for name in self._children.keys() - {*overview.names}:  # superseded, or pruned
                self._client.delete_run(self._children[name][0])
            self._log_totals(totals.metrics)
            self._log_settings(totals.settings)
            files |= {name: text.encode() for name, text in totals.tables.items()}
        files["versions.json"] = json.dumps(self._store.metadata.versions, indent=2).encode()
        with tempfile.TemporaryDirectory() as folder:
            for name, data in files.items():
                if data is not None:
                    Path(folder, name).write_bytes(data)
            self._client.log_artifacts(run_id, folder)
        self._client.set_tag(run_id, _DIGEST, overview.digest)
        self.close(_STATUS[overview.state])

    def close(self, status: str) -> None:
        self._client.set_terminated(self._parent.info.run_id, status)

    def _log_totals(self, values: dict[str, float]) -> None:
        logged, now = self._parent.data.metrics, _now()
        changed = {key: value for key, value in values.items() if logged.get(key) != value}
        # MLflow cannot delete a metric, so a mean that the sweep has outgrown becomes NaN.
        means = ("summary.", *content.SHORT_NAMES)
        outgrown = (key for key in logged if key.startswith(means) and key not in values)
        changed |= {key: math.nan for key in outgrown if not math.isnan(logged[key])}
        points = [Metric(key, float(value), now, 0) for key, value in changed.items()]
        self._log(self._parent.info.run_id, points)

    def _log_settings(self, settings: dict[str, str]) -> None:
        """Log them as tags, since a parameter could not follow a sweep that grows."""
        run_id, tags = self._parent.info.run_id, {_SETTING + k: v for k, v in settings.items()}
        for key in self._parent.data.tags.keys() - tags.keys():
            if key.startswith(_SETTING):
                self._client.delete_tag(run_id, key)
        pairs = [RunTag(key, value) for key, value in tags.items()]
        for start in range(0, len(pairs), _TAG_BATCH):
            self._client.log_batch(run_id, tags=pairs[start : start + _TAG_BATCH])

    def _send(self, run: FinishedRun) -> None:
        """Log a run through MLflow's client."""
        created = self._client.create_run(self._experiment, tags=dict(run.tags), run_name=run.name)
        run_id, now = created.info.run_id, _now()
        try:
            # First, since MLflow reads the whole run back to learn where its files go.
            if run.write_files is not None:
                with tempfile.TemporaryDirectory() as folder:
                    run.write_files(Path(folder))
                    self._client.log_artifacts(run_id, folder)
            points = [Metric(key, value, now, step) for key, value, step in run.points]
            self._log(run_id, points, [Param(key, value) for key, value in run.params.items()])
        except Exception:
            with suppress(Exception):
                self._discard(run_id)
            raise
        self._client.set_terminated(run_id, run.status)

    def _log(self, run_id: str, points: Sequence[Metric], params: Sequence[Param] = ()) -> None:
        for start in range(0, len(points), _BATCH):
            batch = points[start : start + _BATCH]
            self._client.log_batch(run_id, batch, params if start == 0 else ())

    def _open_parent(self) -> Run:
        location = self._store.location
        if (parent := next(self._search(_OUT), None)) is None:
            tags = self._tags() | {_OUT: location}
            return self._client.create_run(self._experiment, tags=tags, run_name=self._name)
        self._client.update_run(parent.info.run_id, "RUNNING", self._config.name)
        self._client.set_tag(parent.info.run_id, _OUT, location)
        return parent

    @cached_property
    def _children(self) -> dict[str, tuple[str, str | None]]:
        """The run id and fingerprint of each complete child, by chain. The others are discarded."""
        parent_id = self._parent.info.run_id
        self._client.set_tag(parent_id, _DIGEST, "")  # they may change from here on
        children: dict[str, tuple[str, str | None]] = {}
        broken = []
        for run in self._search(_CHAIN):
            tags = run.data.tags
            if run.info.status == "RUNNING" or tags[_CHAIN] in children:
                broken.append(run.info.run_id)
            else:
                is_orphan = tags.get(_PARENT) != parent_id  # of a parent that was deleted
                fingerprint = None if is_orphan else tags.get(_FINGERPRINT)
                children[tags[_CHAIN]] = run.info.run_id, fingerprint
        for run_id in broken:
            self._discard(run_id)
        return children

    def _search(self, tag: str) -> Iterator[Run]:
        """This sweep's runs that have a tag."""
        query = f"tags.`{_SWEEP}` = '{self._store.metadata.sweep_id}' and tags.`{tag}` LIKE '%'"
        token = None
        while True:
            page = self._client.search_runs(
                [self._experiment], query, max_results=_PAGE, page_token=token
            )
            yield from page
            if not (token := page.token):
                return

    def _discard(self, run_id: str) -> None:
        self._client.set_terminated(run_id, "KILLED")
        self._client.delete_run(run_id)

    def _tags(self) -> dict[str, str]:
        return {
            _SWEEP: self._store.metadata.sweep_id,
            "sweep": self._name,
            "mlflow.source.name": "tvsweep",
        }


def _write_files(chain: ChainReader, folder: Path) -> None:
    with suppress(DamagedError):  # `status` reports it, and the next run mends it
        write_pictures(chain, folder)


def _now() -> int:
    return int(time.time() * 1000)

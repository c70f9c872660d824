"""A store's runs in MLflow: a parent for the sweep, and a child for each chain.

Runs are found by their tags, so logging the same store again changes only what has changed.
"""

from __future__ import annotations

import json
import math
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run

from tvsweep._results.closing import logged_summary
from tvsweep._results.pictures import write_pictures
from tvsweep._store import Store, StoredChain
from tvsweep._store.chunks import DamagedError
from tvsweep._store.root import CONFIG, REPORT
from tvsweep._track import content
from tvsweep._track.schema import TrackingConfig

_SWEEP, _CHAIN, _FINGERPRINT = "tvsweep.sweep", "tvsweep.chain", "tvsweep.fingerprint"
_STATUS = {"finished": "FINISHED", "failed": "FAILED", "unfinished": "KILLED"}
_BATCH = 800  # MLflow takes 1,000 values in a call, parameters included


class SweepRuns:
    def __init__(
        self, client: MlflowClient, experiment: str, store: Store, config: TrackingConfig
    ) -> None:
        self._client, self._experiment = client, experiment
        self._store, self._config = store, config
        self._name = config.name or Path(store.folder.location).name
        self._children: dict[str, tuple[str, str | None]] = {}  # run id and fingerprint, by chain
        self._states: dict[str, str] = {}
        self._totals: Counter[str] = Counter()
        self._parent = self._find_runs()

    def log_chain(self, chain: StoredChain) -> None:
        self._states[chain.name] = chain.state
        self._totals.update(chains=1, failed_chains=chain.state == "failed", solves=len(chain))
        self._totals.update(chains_at_end=chain.at_end is not None)
        fingerprint = content.fingerprint(chain, pictures=self._config.pictures)
        old_id, old_fingerprint = self._children.get(chain.name, (None, None))
        if old_fingerprint == fingerprint:
            return
        if old_id is not None:
            # Points and parameters cannot be changed in place.
            self._client.delete_run(old_id)
        tags = self._tags() | {
            _CHAIN: chain.name,
            _FINGERPRINT: fingerprint,
            "mlflow.parentRunId": self._parent.info.run_id,
            "mlflow.note.content": content.note(chain),
        }
        name = content.run_name(chain, self._store.attrs["swept"])
        run_id = self._client.create_run(self._experiment, tags=tags, run_name=name).info.run_id
        try:
            self._fill(run_id, chain)
        except Exception:
            with suppress(Exception):
                self._discard(run_id)
            raise
        self._client.set_terminated(run_id, _STATUS[chain.state])

    def finish(self) -> None:
        """Log the totals, the summary and the sweep's files, and close the parent."""
        run_id, now = self._parent.info.run_id, _now()
        means, tables = logged_summary(list(self._store.chains()))
        values, logged = {**self._totals, **means}, self._parent.data.metrics
        changed = {key: value for key, value in values.items() if logged.get(key) != value}
        # MLflow cannot delete a metric, so a mean that the sweep has outgrown becomes NaN.
        outgrown = (key for key in logged if key.startswith("summary.") and key not in means)
        changed |= {key: math.nan for key in outgrown if not math.isnan(logged[key])}
        self._log(run_id, [Metric(key, float(value), now, 0) for key, value in changed.items()])
        files = self._store.folder.get_many([CONFIG, REPORT])
        files |= {name: text.encode() for name, text in tables.items()}
        files["versions.json"] = json.dumps(self._store.attrs["versions"], indent=2).encode()
        with tempfile.TemporaryDirectory() as folder:
            for name, data in files.items():
                if data is not None:
                    Path(folder, name).write_bytes(data)
            self._client.log_artifacts(run_id, folder)
        states = {self._states.get(name, "unfinished") for name in self._store.attrs["planned"]}
        worst = next((s for s in ("unfinished", "failed") if s in states), "finished")
        self.close(_STATUS[worst])

    def close(self, status: str) -> None:
        self._client.set_terminated(self._parent.info.run_id, status)

    def _fill(self, run_id: str, chain: StoredChain) -> None:
        now = _now()
        points = [Metric(key, value, now, step) for key, value, step in content.metrics(chain)]
        params = [Param(key, value) for key, value in content.params(chain).items()]
        self._log(run_id, points, params)
        if self._config.pictures:
            with tempfile.TemporaryDirectory() as folder:
                with suppress(DamagedError):  # `status` reports it, and the next run mends it
                    write_pictures(chain, Path(folder))
                self._client.log_artifacts(run_id, folder)

    def _log(self, run_id: str, points: Sequence[Metric], params: Sequence[Param] = ()) -> None:
        for start in range(0, len(points), _BATCH):
            batch = points[start : start + _BATCH]
            self._client.log_batch(run_id, batch, params if start == 0 else ())

    def _find_runs(self) -> Run:
        """Note the children that are complete, discard the others, and open the parent."""
        parent, page, broken = None, None, []
        while page is None or page.token:
            page = self._client.search_runs(
                [self._experiment],
                f"tags.`{_SWEEP}` = '{self._store.attrs['sweep_id']}'",
                max_results=200,
                page_token=None if page is None else page.token,
            )
            for run in page:
                chain = run.data.tags.get(_CHAIN)
                if chain is None:
                    parent = run
                elif run.info.status == "RUNNING" or chain in self._children:
                    broken.append(run.info.run_id)
                else:
                    self._children[chain] = run.info.run_id, run.data.tags.get(_FINGERPRINT)
        for run_id in broken:
            self._discard(run_id)
        location = self._store.folder.location
        if parent is None:
            # Any children belong to a parent that was deleted.
            self._children = {chain: (id_, None) for chain, (id_, _) in self._children.items()}
            tags = self._tags() | {"tvsweep.out": location}
            return self._client.create_run(self._experiment, tags=tags, run_name=self._name)
        self._client.update_run(parent.info.run_id, "RUNNING", self._config.name)
        self._client.set_tag(parent.info.run_id, "tvsweep.out", location)
        return parent

    def _discard(self, run_id: str) -> None:
        self._client.set_terminated(run_id, "KILLED")
        self._client.delete_run(run_id)

    def _tags(self) -> dict[str, str]:
        return {
            _SWEEP: self._store.attrs["sweep_id"],
            "sweep": self._name,
            "mlflow.source.name": "tvsweep",
        }


def _now() -> int:
    return int(time.time() * 1000)

"""Writes a finished run straight into MLflow's SQLite file, in one transaction.

MLflow's client builds an object for each point and commits five times a run, which costs a tenth
of a chain of `rof`. The tables are private to MLflow, so they are written only while they have the
columns known here. tests/sweep/test_tracking.py compares the rows with the client's own.
"""

from __future__ import annotations

import sqlite3
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from urllib.request import url2pathname

_COLUMNS = {
    "runs": (
        *("run_uuid", "name", "experiment_id", "artifact_uri", "status", "start_time", "end_time"),
        *("lifecycle_stage", "deleted_time", "user_id"),
        *("source_type", "source_name", "source_version", "entry_point_name"),
    ),
    "tags": ("run_uuid", "key", "value"),
    "params": ("run_uuid", "key", "value"),
    "metrics": ("run_uuid", "key", "value", "step", "timestamp", "is_nan"),
    "latest_metrics": ("run_uuid", "key", "value", "step", "timestamp", "is_nan"),
}
_NO_SOURCE = ("active", None, "unknown", "UNKNOWN", "", "", "")  # the last columns of a run
_ON_DISK = "file:///"
_BUSY_SECONDS = 20.0  # that another writer may hold the file, as MLflow allows


@dataclass(frozen=True)
class FinishedRun:
    """All that a run holds. `write_files` fills the folder of its artifacts."""

    name: str
    status: str
    tags: Mapping[str, str]
    params: Mapping[str, str]
    points: Sequence[tuple[str, float, int]]  # key, finite value and step
    write_files: Callable[[Path], None] | None


def insert_run(database: Path, experiment: str, run: FinishedRun, now: int) -> bool:
    """Add a run at this time in milliseconds. Returns False if that must be left to the client."""
    with closing(sqlite3.connect(database, timeout=_BUSY_SECONDS)) as connection:
        if (root := _artifact_root(connection, experiment)) is None:
            return False
        run_id = uuid.uuid4().hex
        artifacts = f"{root.rstrip('/')}/{run_id}/artifacts"
        if run.write_files is not None:  # first, so that no run lacks its files
            folder = Path(url2pathname(artifacts.removeprefix("file://")))
            folder.mkdir(parents=True)
            run.write_files(folder)
        points = [(*point, now, False) for point in dict.fromkeys(run.points)]
        latest = {point[0]: point for point in sorted(points, key=lambda p: (p[2], p[1]))}
        rows: dict[str, Sequence[tuple[object, ...]]] = {
            "runs": [(run.name, int(experiment), artifacts, run.status, now, now, *_NO_SOURCE)],
            "tags": [*run.tags.items(), ("mlflow.runName", run.name)],
            "params": [*run.params.items()],
            "metrics": points,
            "latest_metrics": [*latest.values()],
        }
        with connection:
            for table, columns in _COLUMNS.items():
                names, marks = '", "'.join(columns), ", ".join("?" * len(columns))
                statement = f'INSERT INTO {table} ("{names}") VALUES ({marks})'
                connection.executemany(statement, [(run_id, *row) for row in rows[table]])
    return True


def _artifact_root(connection: sqlite3.Connection, experiment: str) -> str | None:
    """The experiment's folder as a URI, if it is active and on a disk, and the tables are known."""
    for table, columns in _COLUMNS.items():
        if {row[1] for row in connection.execute(f"PRAGMA table_info({table})")} != {*columns}:
            return None
    query = "SELECT artifact_location, lifecycle_stage FROM experiments WHERE experiment_id = ?"
    root, stage = connection.execute(query, [int(experiment)]).fetchone() or ("", "")
    return root if stage == "active" and root.startswith(_ON_DISK) else None

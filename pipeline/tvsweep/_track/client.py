"""Reaching MLflow: a server, or a SQLite file that is made on first use."""

from __future__ import annotations

import os
import re
import shutil
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote, unquote

from tvsweep._track.mlflow_internals import (
    SWEEPS_VIEW_TAG,
    VIEW_TAG,
    experiment_tags,
    silence_migrations,
    unsynced,
)

if TYPE_CHECKING:
    from mlflow import MlflowClient

_SQLITE = "sqlite:///"
_REACH_SECONDS = 3
# MLflow reads these from the environment, and the user's own values stand.
DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    # Its own defaults retry a dead server for four minutes a call.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
}


def tracking_uri() -> str:
    """MLflow's URI, with a SQLite file's path made absolute, as the working folder may change."""
    uri = os.environ.get("MLFLOW_TRACKING_URI")
    path = sqlite_file(uri) if uri else Path("mlflow.db")
    return str(uri) if path is None else _sqlite_uri(path.absolute())


def sqlite_file(uri: str) -> Path | None:
    plain = uri.startswith(_SQLITE) and "?" not in uri
    return Path(unquote(uri.removeprefix(_SQLITE))) if plain else None


def _sqlite_uri(path: Path) -> str:
    # SQLAlchemy decodes the path, and takes what follows a question mark for options.
    return _SQLITE + re.sub(r"%(?=[0-9A-Fa-f]{2})|\?", lambda m: quote(m[0]), path.as_posix())


def is_server(uri: str) -> bool:
    return uri.startswith(("http://", "https://"))


def without_password(text: str) -> str:
    return re.sub(r"(://[^/:@\s]*):[^/@\s]*@", r"\1:***@", text)


def import_client() -> type[MlflowClient]:
    for name, value in DEFAULTS.items():
        os.environ.setdefault(name, value)
    from mlflow import MlflowClient

    return MlflowClient


def connect(uri: str) -> MlflowClient:
    if is_server(uri):
        _check_server(uri)
    kind = import_client()
    silence_migrations()
    if (path := sqlite_file(uri)) is not None:
        _create_database(path)
    return kind(uri)


def experiment_id(client: MlflowClient, uri: str, name: str) -> str:
    from mlflow.exceptions import MlflowException

    candidate, number = name, 1
    while True:
        experiment = client.get_experiment_by_name(candidate)
        if experiment is None:
            path = sqlite_file(uri)
            artifacts = None if path is None else (path.parent / "mlartifacts").as_uri()
            try:
                return client.create_experiment(candidate, artifacts, experiment_tags())
            except MlflowException:
                # Another sweep may just have made it.
                if (experiment := client.get_experiment_by_name(candidate)) is None:
                    raise
        if experiment.lifecycle_stage == "active":
            if VIEW_TAG in experiment.tags and SWEEPS_VIEW_TAG not in experiment.tags:
                view = experiment_tags()[SWEEPS_VIEW_TAG]  # an earlier release made it
                client.set_experiment_tag(experiment.experiment_id, SWEEPS_VIEW_TAG, view)
            return experiment.experiment_id
        number += 1  # a deleted experiment keeps its name
        candidate = f"{name}-{number}"


def _check_server(uri: str) -> None:
    import requests

    try:
        requests.get(f"{uri.rstrip('/')}/health", timeout=_REACH_SECONDS)
    except requests.exceptions.SSLError:
        pass  # it answers, and MLflow has certificate settings of its own
    except (requests.ConnectionError, requests.Timeout):
        raise ConnectionError("the server does not answer") from None


def _create_database(path: Path) -> None:
    """Create the database, locked and under another name: a migration survives no interruption."""
    if path.exists() and path.stat().st_size:
        return
    from filelock import FileLock
    from mlflow import MlflowClient

    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{path}.lock"):
        if path.exists() and path.stat().st_size:
            return
        draft = path.with_name(f"{path.name}.new")
        for leftover in (draft, draft.with_name(f"{draft.name}-journal")):
            leftover.unlink(missing_ok=True)
        with unsynced(draft):
            MlflowClient(_sqlite_uri(draft)).search_experiments(max_results=1)
        # MLflow keeps the draft open, and Windows neither renames nor deletes an open file.
        copy = Path(shutil.copyfile(draft, f"{path}.copy"))
        with copy.open("r+b") as file:
            os.fsync(file)
        copy.replace(path)
        with suppress(PermissionError):
            draft.unlink()

"""The uses of MLflow beyond its documented interface.

Most of it is a saved view for its web pages, which by default show none of a chain's values. A
version that does not know these names ignores them. tests/sweep/test_internals.py looks for each in
the installed version.
"""

import json
import logging
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

VIEW = "tvsweep"
SWEEPS_VIEW = "tvsweep-sweeps"
VIEW_TAG, SWEEPS_VIEW_TAG = (f"mlflow.sharedViewState.{name}" for name in (VIEW, SWEEPS_VIEW))
MIGRATION_LOGGER = "mlflow.store.db.utils"
DATABASE_MODULE = "mlflow.store.tracking.sqlalchemy_store"  # which takes seconds to import

_SECTION = "Step is λ × 1,000,000; for convergence, it is the iteration"
_PARAMS = ("image", "model", "degrade", "select", "at_end")
_METRICS = ("selected_lam", "selected_psnr", "best_psnr", "total_seconds", "unconverged")
_SWEEP_SETTINGS = ("model", "degrade", "select")
_SWEEP_METRICS = ("images", "psnr_selected", "psnr_best")


def silence_migrations() -> None:
    logging.getLogger(MIGRATION_LOGGER).setLevel(logging.WARNING)


@contextmanager
def unsynced(database: Path) -> Iterator[None]:
    """Let MLflow's connections to a draft commit without waiting for the disk.

    Its migrations commit hundreds of times, which takes several times as long as their work.
    """
    from sqlalchemy import Engine, event

    def relax(connection: object, _: object) -> None:
        if isinstance(connection, sqlite3.Connection):
            _, _, file = connection.execute("PRAGMA database_list").fetchone()
            if Path(file).name == database.name:
                connection.execute("PRAGMA synchronous = OFF")

    event.listen(Engine, "connect", relax)
    try:
        yield
    finally:
        event.remove(Engine, "connect", relax)


def view_page(experiment_id: str, view: str = VIEW) -> str:
    """The part of the view's URL that follows the list of experiments."""
    return f"{experiment_id}/runs?workflowType=machine_learning&viewStateShareKey={view}"


def _chart(metric: str, y_scale: str = "linear") -> dict[str, object]:
    return {
        "uuid": f"{VIEW}-{metric}",
        "type": "LINE",
        "metricKey": metric,
        "metricSectionId": VIEW,
        "xAxisKey": "step",
        "xAxisScaleType": "log",
        "scaleType": y_scale,
        "lineSmoothness": 0,
        "isGenerated": False,
        "deleted": False,
    }


def experiment_tags() -> dict[str, str]:
    state = {
        # Sorted by anything but time, the chains are one flat list, not folded under their sweeps.
        "orderByKey": "params.`image`",
        "orderByAsc": True,
        "searchFilter": "params.model LIKE '%'",
        "selectedColumns": [
            *(f"params.`{name}`" for name in _PARAMS),
            *(f"metrics.`{name}`" for name in _METRICS),
            "tags.`sweep`",
        ],
        "compareRunSections": [
            {"uuid": VIEW, "name": _SECTION, "display": True, "isReordered": True}
        ],
        "compareRunCharts": [
            _chart("corr"),
            _chart("psnr"),
            _chart("convergence_gap", "log"),
        ],
    }
    sweeps = {
        "searchFilter": "tags.`tvsweep.out` LIKE '%'",
        "selectedColumns": [
            *(f"metrics.`{name}`" for name in _SWEEP_METRICS),
            *(f"tags.`config.{name}`" for name in _SWEEP_SETTINGS),
        ],
    }

    def view(name: str, state: object) -> str:
        now = int(time.time() * 1000)
        return json.dumps({"name": name, "createdAt": now, "state": json.dumps(state)})

    views = {VIEW_TAG: view("Chains", state), SWEEPS_VIEW_TAG: view("Sweeps", sweeps)}
    # The kind opens the experiment on its runs, not on the tools for language models.
    return {"mlflow.experimentKind": "custom_model_development", **views}

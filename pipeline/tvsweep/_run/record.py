"""What a store remembers of the run itself."""

from __future__ import annotations

import platform
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version

from tvsweep._plan import Plan
from tvsweep._run.pending_work import PendingWork
from tvsweep._store import Store
from tvsweep._store.layout import PACKED
from tvsweep._store.root import CONFIG
from tvsweep._track.schema import TrackingConfig

_PACKAGES = ("tvsweep", "numpy", "scipy", "numba", "dask", "distributed", "zarr", "hydra-core")


def record_plan(store: Store, plan: Plan, work: PendingWork, tracking: TrackingConfig) -> None:
    now = datetime.now(UTC).isoformat(timespec="seconds")
    if plan.plugins:
        store.attrs["plugins"] = store.attrs.get("plugins", {}) | {
            plugin.name: {"models": plugin.models, "metrics": [m.name for m in plugin.metrics]}
            for plugin in plan.plugins
        }
    if any(job.packed for job in work.jobs):
        store.attrs["format_version"] = PACKED
    store.update(
        created=store.attrs.get("created", now),
        updated=now,
        versions=_versions(),
        config=plan.config_yaml,
        seed=sorted({chain.seed for chain in plan.chains}),
        images=store.attrs["images"] | {c.image.name: c.image.digest for c in plan.chains},
        swept=sorted({*store.attrs["swept"], *plan.swept}),
        skipped=[asdict(skipped) for skipped in plan.skipped],
        planned=work.planned,
        tracking={key: value for key, value in asdict(tracking).items() if value is not None},
    )
    store.folder.put(CONFIG, plan.config_yaml.encode())


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}}

"""Starting the kind of cluster that a config names."""

from __future__ import annotations

from contextlib import AbstractContextManager

from tvsweep._cluster.existing import existing_pool
from tvsweep._cluster.jobqueue import queue_pool
from tvsweep._cluster.local import process_pool, thread_pool
from tvsweep._cluster.pool import Pool
from tvsweep._cluster.requirements import WorkerRequirements
from tvsweep._cluster.schema import ClusterConfig

_POOLS = {
    "local": process_pool,
    "threads": thread_pool,
    "cuda": process_pool,
    "existing": existing_pool,
}


def start_pool(config: ClusterConfig, needs: WorkerRequirements) -> AbstractContextManager[Pool]:
    """On leaving, whatever was started is stopped."""
    return _POOLS.get(config.kind, queue_pool)(config, needs)

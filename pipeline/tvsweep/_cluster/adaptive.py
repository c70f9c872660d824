"""Scaling a queue's jobs with the work that is left."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from distributed.deploy import Adaptive


class _ByDemand(Adaptive):
    """Dask's own estimate would be too low: the scheduler is shown only a few tasks at a time."""

    cluster: Any
    wanted: Callable[[], int]

    async def target(self) -> int:
        return self.wanted()

    async def workers_to_close(self, target: int) -> list[str]:
        """Only jobs whose workers are all idle. Dask's own choice may end a chain midway."""
        workers = list(self.cluster.scheduler.workers.values())
        grouped = "group" in self.cluster.new_spec
        jobs = defaultdict(list)
        for worker in workers:
            jobs[worker.name.rpartition("-")[0] if grouped else worker.name].append(worker)
        closing: list[str] = []
        for job in jobs.values():
            spare = len(workers) - len(closing) - len(job) >= target
            if spare and not any(worker.processing for worker in job):
                closing += [worker.name for worker in job]
        return closing


def follow_demand(cluster: Any, wanted: Callable[[], int]) -> None:
    # A job is costly to get back, so it is let go only after ten idle seconds.
    adaptive = cluster.adapt(Adaptive=_ByDemand, minimum=1, interval="1s", wait_count=10)
    adaptive.wanted = wanted

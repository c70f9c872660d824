"""The uses of Dask and dask-jobqueue beyond their documented interfaces.

tests/sweep/test_internals.py tries each function against the installed versions.
"""

from __future__ import annotations

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_timedelta
from distributed import Client, Status, utils
from distributed.deploy import Adaptive
from distributed.system import MEMORY_LIMIT

# A job is costly to get back, so it is let go only after this many idle seconds.
_IDLE_SECONDS = 10
_GLANCE_SECONDS = 0.5


def machine_share() -> tuple[int, int]:
    """This process's cores and bytes of memory, heeding a container's or a Slurm job's limits."""
    return CPU_COUNT, MEMORY_LIMIT


def renew_offload_thread() -> None:
    """Replace the thread that unpickles Dask's messages, if this process lost it in a fork."""
    if not all(thread.is_alive() for thread in utils._offload_executor._threads):
        utils._offload_executor = ThreadPoolExecutor(1, thread_name_prefix="Dask-Offload")


def memory_limit(worker: Any) -> float:
    return worker.memory_manager.memory_limit or float("inf")


def is_assigned(worker: Any, key: str) -> bool:
    """Whether the scheduler still has this task on this worker. Called from the task's thread.

    A worker that was cut off goes on with the tasks that it holds, long after they have moved.
    """

    async def ask() -> bool:
        answer = await worker.scheduler.processing(workers=[worker.contact_address])
        return any(key in keys for keys in answer.values())

    answer = asyncio.run_coroutine_threadsafe(ask(), worker.loop.asyncio_loop)
    # A busy scheduler is waited for. Dask closes a worker that has lost it.
    while not wait([answer], _GLANCE_SECONDS).done:
        if worker.status in (Status.closing, Status.closed, Status.failed):
            return False
    return not answer.cancelled() and answer.exception() is None and answer.result()


def move_stranded(prefix: str, stuck: Collection[str], dask_scheduler: Any) -> None:
    """Reschedule our tasks that Dask would leave waiting for ever. It runs on the scheduler.

    One that found no worker is woken only by a worker that it names, in spite of
    `allow_other_workers`. And the last task of a paused worker is never stolen.
    """
    moves = {t.key: "processing" for t in dask_scheduler.unrunnable if t.loose_restrictions}
    for address in stuck:
        worker = dask_scheduler.workers.get(address)
        if worker is not None and worker.status == Status.paused:
            moves |= {task.key: "released" for task in worker.processing}
    ours = {key: state for key, state in moves.items() if str(key).startswith(prefix)}
    dask_scheduler.transitions(ours, f"move-stranded-{time.time()}")


def workers_joined(cluster: Any) -> int:
    """The number of workers that have ever joined an in-process scheduler."""
    return cluster.scheduler._workers_added_total


def abandon_threads(client: Client) -> None:
    """Close the workers of an in-process cluster without waiting for their tasks."""
    for worker in client.cluster.workers.values():
        client.sync(worker.close, executor_wait=False)


def submit_program(cluster_class: Any) -> str:
    """The program that submits a job, such as sbatch."""
    return cluster_class.job_cls.submit_command.split()[0]


def job_class(cluster_class: Any) -> type:
    """The queue's class of job, changed to keep the error output that it drops for LSF's bsub."""
    usual = cluster_class.job_cls

    async def call(command: list[str], **options: object) -> str:
        return await usual._call(
            [word.removesuffix(" 2> /dev/null") for word in command], **options
        )

    return type(usual.__name__, (usual,), {"_call": staticmethod(call)})


def submit_job(cluster: Any) -> None:
    """Submit one job, and raise the queue's refusal, which `scale` would only log."""

    async def submit() -> None:
        cluster.worker_spec.update(cluster.new_worker_spec())
        await cluster

    cluster.sync(submit)


def job_ids(cluster: Any) -> list[str]:
    return [job.job_id for job in list(cluster.workers.values()) if job.job_id]


def close_queue(cluster: Any) -> None:
    # dask-jobqueue never marks a job as closed. While an exception refers to one, that trips an
    # assertion in `close`, which would hide the exception.
    for job in list(cluster.workers.values()):
        job.status = Status.closing
    with suppress(AssertionError):
        cluster.close()


def lost_job_seconds() -> float:
    """The time that a job's workers may be away, as to restart, before it is replaced."""
    return parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))


class _ByDemand(Adaptive):
    """Scales a queue by our demand. Dask's estimate is too low, as it sees only a few tasks."""

    cluster: Any
    wanted: Callable[[], int]

    def __init__(self, *args: Any, **options: Any) -> None:
        self._last_seen: dict[str, float] = {}  # by job
        super().__init__(*args, **options)

    async def target(self) -> int:
        await self._drop_lost_jobs()
        return self.wanted()

    async def _drop_lost_jobs(self) -> None:
        """Close jobs whose workers have gone, so that Dask submits them again."""
        if "group" not in self.cluster.new_spec:
            return
        now = time.monotonic()
        self._last_seen |= dict.fromkeys(self._workers_by_job(), now)
        for name, seen in list(self._last_seen.items()):
            if name not in self.cluster.workers:  # it was let go, and its name may be used again
                del self._last_seen[name]
            elif now - seen > lost_job_seconds():
                del self._last_seen[name]
                await self.cluster.workers.pop(name).close()

    def _workers_by_job(self) -> dict[str, list[Any]]:
        grouped = "group" in self.cluster.new_spec
        jobs = defaultdict(list)
        for worker in list(self.cluster.scheduler.workers.values()):
            jobs[worker.name.rpartition("-")[0] if grouped else worker.name].append(worker)
        return jobs

    async def workers_to_close(self, target: int) -> list[str]:
        """The workers of spare jobs that are wholly idle. Dask's choice may end a chain midway."""
        jobs = self._workers_by_job()
        count = sum(map(len, jobs.values()))
        closing: list[str] = []
        for job in jobs.values():
            spare = count - len(closing) - len(job) >= target
            if spare and not any(worker.processing for worker in job):
                closing += [worker.name for worker in job]
        return closing


def follow_demand(cluster: Any, wanted: Callable[[], int]) -> None:
    """Keep as many workers as `wanted` says."""
    adaptive = cluster.adapt(Adaptive=_ByDemand, minimum=1, interval="1s", wait_count=_IDLE_SECONDS)
    adaptive.wanted = wanted

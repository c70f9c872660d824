"""A running cluster, as the driver sees it."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from tvsweep._cluster.checks import WorkerRequirements, check_workers
from tvsweep._core.background import begin
from tvsweep._core.errors import InputError
from tvsweep._core.settings import ClusterConfig
from tvsweep._core.text import plural

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")

GPU = "GPU"  # the Dask resource that marks a worker with a GPU
KEY_PREFIX = "tvsweep-"  # tells our tasks from others on a shared cluster
SCHEDULER_LOST = "The connection to the Dask scheduler was lost."
LOOPBACK = "127.0.0.1"
# Dask runs a task once more when its worker dies. After that the driver looks into it.
ALLOWED_FAILURES = 1
# Between searches for stranded tasks, each of which puts a line in the scheduler's log.
_SEARCH_SECONDS = 5.0
WORKER_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    # Let glibc keep freed arrays. By Dask's default, each solve faults its pages in anew.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
}
# Dask's profiler and its watch on the event loop would each take the GIL from the solves fifty
# times a second or more.
_FEWER_WAKINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}


class Pool:
    """The workers that have passed their checks. Subclasses keep them coming."""

    def __init__(self, client: Client, config: ClusterConfig, needs: WorkerRequirements) -> None:
        from tvsweep._cluster.dask_internals import renew_offload_thread

        renew_offload_thread()
        self.client, self.config, self.needs = client, config, needs
        self.demand, self.least_demand = needs.tasks, 1  # tasks, which a queue is scaled by
        self.cpu_workers: dict[str, dict[str, Any]] = {}
        self.gpu_workers: dict[str, dict[str, Any]] = {}
        self._checked: dict[str, str | None] = {}  # with what is wrong with each one's GPU
        self._checking: dict[frozenset[str], Future[dict[str, str | None]]] = {}
        self._warned: set[str] = set()
        self._everyone = 0
        self._halted: dict[str, float] = {}  # with the heartbeat at which each was first seen so
        self._stuck: set[str] = set()
        self._searched = time.monotonic()
        self._hopeless_since: float | None = None

    @property
    def cpu_threads(self) -> int:
        return sum(worker["nthreads"] for worker in self.cpu_workers.values())

    @property
    def gpus(self) -> int:
        return sum(int(worker["resources"][GPU]) for worker in self.gpu_workers.values())

    @property
    def capacity(self) -> int:
        """The number of tasks that can run at once when every worker has come."""
        return self.cpu_threads + self.gpus

    def describe(self) -> str:
        gpus = f" and {plural(self.gpus, 'GPU')}" if self.gpus else ""
        return plural(self.cpu_threads, "CPU thread") + gpus

    def describe_wait(self) -> str:
        return "Waiting for a worker"

    def poll_workers(self) -> bool:
        """Take stock of the workers, and check the new ones. Returns whether any can work.

        Raises ConnectionError when none has been there, or on its way, for `worker_timeout`.
        """
        ready = self._take_stock()
        now = time.monotonic()
        if ready or self._expects_worker():
            self._hopeless_since = None
        elif self._hopeless_since is None:
            self._hopeless_since = now
        elif now - self._hopeless_since > self.config.worker_timeout:
            raise ConnectionError(
                f"No worker has been ready for {self.config.worker_timeout:g} s. "
                f"{self._describe_absence()} To wait longer, raise cluster.worker_timeout."
            )
        return ready

    def _expects_worker(self) -> bool:
        """Whether a worker is known to be on its way. It is asked while none is ready."""
        return False

    def _describe_absence(self) -> str:
        if not self._everyone:
            return f"There is none at the scheduler {self.client.scheduler.address}."
        lack = "lack a GPU, " if self.config.device == "gpu" else ""
        return f"The scheduler's workers {lack}do not answer, or are paused for lack of memory."

    def _ask_scheduler(self, question: Callable[[], T]) -> T:
        try:
            return question()
        except OSError:
            raise ConnectionError(SCHEDULER_LOST) from None

    def _list_workers(self) -> dict[str, dict[str, Any]]:
        return self._ask_scheduler(lambda: self.client.scheduler_info(n_workers=-1))["workers"]

    def _take_stock(self) -> bool:
        self.require_scheduler()
        workers = self._list_workers()
        self._everyone = len(workers)
        with_gpu = {a for a, worker in workers.items() if worker["resources"].get(GPU, 0) >= 1}
        if self.config.device == "cpu":
            with_gpu = set()
        usable = with_gpu if self.config.device == "gpu" else set(workers)
        self._check(usable, with_gpu)
        self._stuck = self._find_stuck(workers)
        ready = usable.intersection(self._checked) - self._stuck
        with_gpu = {address for address in with_gpu if not self._checked.get(address)}
        self.gpu_workers = {address: workers[address] for address in ready & with_gpu}
        self.cpu_workers = {address: workers[address] for address in ready - with_gpu}
        return bool(ready)

    def _find_stuck(self, workers: dict[str, dict[str, Any]]) -> set[str]:
        """The workers that Dask has paused for lack of memory, with no task left to free any.

        The count of its tasks may be older than the pause, so a later heartbeat must agree.
        """
        self._halted = {
            address: self._halted.get(address, worker["last_seen"])
            for address, worker in workers.items()
            if worker["status"] == "paused" and _is_idle(worker)
        }
        return {a for a, first in self._halted.items() if workers[a]["last_seen"] > first}

    def free_stranded(self, on_gpus: Mapping[str, Collection[str]]) -> list[str]:
        """Free the tasks that Dask would leave waiting for ever, while a worker is ready.

        Those for CPUs are moved on the scheduler. `on_gpus` has the workers that each task for a
        GPU is bound to, by its key. Those whose workers are gone are returned, to be cancelled.
        """
        from tvsweep._cluster.dask_internals import move_stranded

        ready = self.cpu_workers | self.gpu_workers
        is_due = time.monotonic() - self._searched > _SEARCH_SECONDS
        if is_due and any(map(_is_idle, ready.values())):
            call = move_stranded, KEY_PREFIX, self._stuck
            self._ask_scheduler(lambda: self.client.run_on_scheduler(*call))
            self._searched = time.monotonic()
        gpus = self.gpu_workers.keys()
        return [key for key, bound in on_gpus.items() if ready and gpus.isdisjoint(bound)]

    def require_scheduler(self) -> None:
        if self.client.status != "running":
            raise ConnectionError(SCHEDULER_LOST) from None

    def _check(self, usable: set[str], with_gpu: set[str]) -> None:
        """Check new workers. Only the first are waited for, as a dead one is slow to time out."""
        if new := frozenset(usable.difference(self._checked, *self._checking)):
            arguments = (self.client, sorted(new), with_gpu, self.needs)
            self._checking[new] = begin(check_workers, *arguments)
            if not self._checked:
                wait([self._checking[new]], self.config.timeout)
        for batch in [batch for batch, check in self._checking.items() if check.done()]:
            for address, fault in self._checking.pop(batch).result().items():
                if fault and self.config.device == "gpu":
                    raise InputError(f"The GPU of worker {address} {fault}")
                if fault:
                    self.warn_of_gpu(address, fault)
                self._checked[address] = fault

    def warn_of_gpu(self, address: str, fault: str) -> None:
        """Warn that a GPU is not used: once for each cause, however many workers meet it."""
        if fault not in self._warned:
            self._warned.add(fault)
            message = f"Work goes to a CPU, because the GPU of worker {address} {fault}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def placement(self, memory: int) -> dict[str, object]:
        """The options of `Client.submit` that send a task to the CPU workers that can hold it."""
        suited = [a for a, worker in self.cpu_workers.items() if memory <= memory_of(worker)]
        if len(suited) in (0, self._everyone):
            return {}
        return {"workers": suited, "allow_other_workers": True}


def _is_idle(worker: dict[str, Any]) -> bool:
    return not worker["metrics"].get("task_counts", {}).get("executing")


def memory_of(worker: dict[str, Any]) -> float:
    return worker["memory_limit"] or float("inf")


@contextmanager
def quiet_dask() -> Iterator[None]:
    """The driver reports what matters itself, such as a worker's death, and without a traceback."""
    import logging

    import dask
    import distributed  # noqa: F401  (importing it sets the levels)

    loggers = [
        logging.getLogger(name)
        for name in list(logging.root.manager.loggerDict)
        if name.split(".")[0] in ("distributed", "tornado")
    ]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        with dask.config.set(_FEWER_WAKINGS):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)

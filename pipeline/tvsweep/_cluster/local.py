"""Clusters on this machine, reachable from it alone: processes, threads, or GPUs."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import psutil

from tvsweep._cluster.checks import gpu_fault
from tvsweep._cluster.needs import Needs
from tvsweep._cluster.pool import (
    ALLOWED_FAILURES,
    GPU,
    LOOPBACK,
    WORKER_ENVIRONMENT,
    Pool,
    missing_extra,
    quiet_dask,
)
from tvsweep._cluster.schema import ClusterConfig
from tvsweep._errors import InputError

if TYPE_CHECKING:
    from distributed import Client

_PROCESS_BYTES = 300 * 2**20  # an idle worker
# Deaths for each worker, with none ready in between, after which the run gives up.
_MOST_FALSE_STARTS = 3
_ON_LOOPBACK: dict[str, Any] = {
    "host": LOOPBACK,
    "protocol": "tcp://",
    "dashboard_address": f"{LOOPBACK}:0",
    "worker_dashboard_address": f"{LOOPBACK}:0",
    "silence_logs": False,
}


class WorkerProcesses:
    """Worker processes, each started again when it dies."""

    def __init__(self, count: int, address: str, task_module: str) -> None:
        self._count, self._arguments = count, (address, task_module)
        self._processes: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> WorkerProcesses:
        self._processes = [self._spawn() for _ in range(self._count)]
        return self

    def __exit__(self, *_: object) -> None:
        # Every write is atomic, so there is nothing to wait for.
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.communicate()

    def revive(self) -> int:
        """Returns the number that had died."""
        dead = [process for process in self._processes if process.poll() is not None]
        for process in dead:
            process.communicate()
            self._processes[self._processes.index(process)] = self._spawn()
        return len(dead)

    def _spawn(self) -> subprocess.Popen[bytes]:
        path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "tvsweep._cluster.worker", *self._arguments],
            stdin=subprocess.PIPE,
            env=os.environ | WORKER_ENVIRONMENT | {"PYTHONPATH": path},
            start_new_session=True,  # Ctrl-C is for the driver, which then stops its workers
        )


class LocalPool(Pool):
    def __init__(
        self,
        client: Client,
        config: ClusterConfig,
        needs: Needs,
        count: int,
        processes: WorkerProcesses | None = None,
    ) -> None:
        super().__init__(client, config, needs)
        self._count, self._processes = count, processes
        self._deaths = 0

    @property
    def capacity(self) -> int:
        return self._count

    def describe(self) -> str:
        noun = "thread" if self.config.kind == "threads" else "worker"
        return f"{self._count} local {noun}{'s' * (self._count != 1)}"

    def tend(self) -> bool:
        if self._processes is not None:
            self._deaths += self._processes.revive()
        ready = super().tend()
        if ready:
            self._deaths = 0
        elif self._deaths > _MOST_FALSE_STARTS * self._count:
            raise OSError("The worker processes do not start. Try cluster=threads.")
        return ready


@contextmanager
def process_pool(config: ClusterConfig, needs: Needs) -> Iterator[Pool]:
    from distributed import LocalCluster

    count = _worker_count(config, needs)
    with (
        quiet_dask(),
        _client_of(LocalCluster, n_workers=0, processes=False) as client,
        WorkerProcesses(count, client.scheduler.address, needs.task_module) as processes,
    ):
        yield LocalPool(client, config, needs, count, processes)


@contextmanager
def thread_pool(config: ClusterConfig, needs: Needs) -> Iterator[Pool]:
    from distributed import LocalCluster
    from threadpoolctl import threadpool_limits

    from tvsweep._cluster.dask_internals import abandon_threads

    count = _worker_count(config, needs)
    options = {"n_workers": 1, "threads_per_worker": count, "processes": False, "memory_limit": 0}
    with quiet_dask(), threadpool_limits(1), _client_of(LocalCluster, **options) as client:
        try:
            yield LocalPool(client, config, needs, count)
        finally:
            # A solve cannot be stopped midway. It will find the lease gone, and save nothing.
            abandon_threads(client)


@contextmanager
def cuda_pool(config: ClusterConfig, needs: Needs) -> Iterator[Pool]:
    try:
        cluster_class = import_module("dask_cuda").LocalCUDACluster
    except ImportError:
        raise missing_extra("cuda", "dask-cuda and CuPy", "cuda") from None
    if fault := gpu_fault():
        raise InputError(f"This machine {fault}")
    present = import_module("cupy").cuda.runtime.getDeviceCount()
    gpus = config.gpus or present
    if gpus > present:
        raise InputError(f"cluster.gpus={gpus}, but this machine has {present}. Ask for fewer.")
    cpus = _worker_count(config, needs) if config.workers else 0
    with (
        quiet_dask(),
        _client_of(cluster_class, n_workers=gpus, resources={GPU: 1}) as client,
        WorkerProcesses(cpus, client.scheduler.address, needs.task_module) as processes,
    ):
        yield LocalPool(client, config, needs, gpus + cpus, processes)


@contextmanager
def _client_of(cluster_class: Any, **options: Any) -> Iterator[Client]:
    from distributed import Client

    scheduler = {"dashboard": False, "allowed_failures": ALLOWED_FAILURES}
    with (
        cluster_class(**_ON_LOOPBACK, scheduler_kwargs=scheduler, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def _worker_count(config: ClusterConfig, needs: Needs) -> int:
    """As many as were asked for, or as there are cores, but no more than the memory holds."""
    from dask.utils import parse_bytes

    from tvsweep._cluster.dask_internals import machine_share

    each = needs.memory + _PROCESS_BYTES
    if config.memory:
        each = parse_bytes(config.memory)
        needs.require_memory(each, "Raise cluster.memory")
    cores, memory = machine_share()
    fitting = min(memory, psutil.virtual_memory().available) // max(each, 1)
    wanted = config.workers or cores // config.threads
    return max(1, min(wanted, fitting, needs.tasks))

"""Clusters on this machine, reachable from it alone: processes, threads, or GPUs."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from tvsweep._cluster.checks import WorkerRequirements
from tvsweep._cluster.gpu import VISIBLE, GpuError, gpu_names
from tvsweep._cluster.pool import (
    ALLOWED_FAILURES,
    LOOPBACK,
    WORKER_ENVIRONMENT,
    Pool,
    quiet_dask,
)
from tvsweep._core.errors import InputError
from tvsweep._core.settings import ClusterConfig
from tvsweep._core.text import plural

if TYPE_CHECKING:
    from distributed import Client

_PROCESS_BYTES = 300 * 2**20  # an idle worker
# Deaths for each worker, with none joining in between, after which the run gives up.
_MOST_FALSE_STARTS = 3
_ON_LOOPBACK: dict[str, object] = {
    "host": LOOPBACK,
    "protocol": "tcp://",
    "dashboard_address": f"{LOOPBACK}:0",
    "worker_dashboard_address": f"{LOOPBACK}:0",
    "silence_logs": False,
}


class WorkerProcesses:
    """Worker processes, each started again when it dies. `gpus` has each one's GPU, or None."""

    def __init__(self, gpus: Sequence[str | None], address: str, task_module: str) -> None:
        self._gpus, self._arguments = gpus, (address, task_module)
        self._processes: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> WorkerProcesses:
        self._processes = [self._spawn(gpu) for gpu in self._gpus]
        return self

    def __exit__(self, *_: object) -> None:
        # Every write is atomic, so there is nothing to wait for.
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.communicate()

    def revive(self) -> int:
        """Start again the processes that have died, and return their number."""
        dead = [k for k, process in enumerate(self._processes) if process.poll() is not None]
        for k in dead:
            self._processes[k].communicate()
            self._processes[k] = self._spawn(self._gpus[k])
        return len(dead)

    def _spawn(self, gpu: str | None) -> subprocess.Popen[bytes]:
        path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        arguments = [*self._arguments] if gpu is None else [*self._arguments, "gpu"]
        own = {"PYTHONPATH": path} | ({} if gpu is None else {VISIBLE: gpu})
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "tvsweep._cluster.worker", *arguments],
            stdin=subprocess.PIPE,
            env=os.environ | WORKER_ENVIRONMENT | own,
            start_new_session=True,  # Ctrl-C is for the driver, which then stops its workers
        )


class LocalPool(Pool):
    def __init__(
        self,
        client: Client,
        config: ClusterConfig,
        needs: WorkerRequirements,
        count: int,
        processes: WorkerProcesses | None = None,
    ) -> None:
        super().__init__(client, config, needs)
        self._count, self._processes = count, processes
        self._deaths = self._joined = 0

    @property
    def capacity(self) -> int:
        return self._count

    def describe(self) -> str:
        noun = "thread" if self.config.kind == "threads" else "worker"
        return plural(self._count, f"local {noun}")

    def poll_workers(self) -> bool:
        from tvsweep._cluster.dask_internals import workers_joined

        if self._processes is not None:
            self._deaths += self._processes.revive()
        ready = super().poll_workers()
        # A task can kill a worker before it has been seen to be ready.
        if (joined := workers_joined(self.client.cluster)) > self._joined or ready:
            self._deaths, self._joined = 0, joined
        elif self._deaths > _MOST_FALSE_STARTS * self._count:
            raise OSError("The worker processes do not start. Try cluster=threads.")
        return ready


@contextmanager
def process_pool(config: ClusterConfig, needs: WorkerRequirements) -> Iterator[Pool]:
    gpus: list[str | None] = [*_gpus(config)] if config.kind == "cuda" else []
    if config.workers or not gpus:
        gpus += [None] * _worker_count(config, needs)
    with (
        quiet_dask(),
        _local_client(n_workers=0) as client,
        WorkerProcesses(gpus, client.scheduler.address, needs.task_module) as processes,
    ):
        yield LocalPool(client, config, needs, len(gpus), processes)


@contextmanager
def thread_pool(config: ClusterConfig, needs: WorkerRequirements) -> Iterator[Pool]:
    from threadpoolctl import threadpool_limits

    from tvsweep._cluster.dask_internals import abandon_threads

    count = _worker_count(config, needs)
    options = {"n_workers": 1, "threads_per_worker": count, "memory_limit": 0}
    with quiet_dask(), threadpool_limits(1), _local_client(**options) as client:
        try:
            yield LocalPool(client, config, needs, count)
        finally:
            # A solve cannot be stopped midway. It will find the lease gone, and save nothing.
            abandon_threads(client)


def _gpus(config: ClusterConfig) -> list[str]:
    try:
        names = gpu_names()
    except GpuError as error:
        raise InputError(f"This machine has no GPU for cluster=cuda. A GPU {error}") from None
    if (config.gpus or 0) > len(names):
        raise InputError(
            f"cluster.gpus={config.gpus}, but this machine has {len(names)}. Ask for fewer."
        )
    return names[: config.gpus]


@contextmanager
def _local_client(**options: object) -> Iterator[Client]:
    from distributed import Client, LocalCluster

    options["scheduler_kwargs"] = {"dashboard": False, "allowed_failures": ALLOWED_FAILURES}
    with (
        LocalCluster(**_ON_LOOPBACK, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def _worker_count(config: ClusterConfig, needs: WorkerRequirements) -> int:
    """The number of workers: as asked, or one for each core, as far as the memory allows."""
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

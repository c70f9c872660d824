"""A cluster that someone else started, and that is left running."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from tvsweep._cluster.checks import WorkerRequirements, check_scheduler
from tvsweep._cluster.pool import GPU, Pool, memory_of, quiet_dask
from tvsweep._core.background import begin
from tvsweep._core.errors import InputError, clause
from tvsweep._core.settings import ClusterConfig

if TYPE_CHECKING:
    from distributed import Client, Security

T = TypeVar("T")
# Dask would take twice cluster.timeout to give up on a scheduler that does not answer.
_FAREWELL_SECONDS = 5.0


class ExistingPool(Pool):
    _is_first_look = True

    def poll_workers(self) -> bool:
        ready = super().poll_workers()
        workers = [*self.cpu_workers.values(), *self.gpu_workers.values()]
        if ready and self._is_first_look:
            # Not later: the only large worker may just be restarting.
            self._is_first_look = False
            self.needs.require_memory(max(map(memory_of, workers)), "Start larger workers")
        return ready

    def describe_wait(self) -> str:
        return f"Waiting for a worker to join {self.client.scheduler.address}"

    def _ask_scheduler(self, question: Callable[[], T]) -> T:
        return _answered(partial(super()._ask_scheduler, question), self.config)

    def lacks_gpu(self) -> bool:
        return not any(worker["resources"].get(GPU) for worker in self._list_workers().values())


@contextmanager
def existing_pool(config: ClusterConfig, needs: WorkerRequirements) -> Iterator[Pool]:
    with quiet_dask():
        client = _connect(config)
        try:
            _answered(lambda: check_scheduler(client), config)
            pool = ExistingPool(client, config, needs)
            if not pool.poll_workers() and config.device == "gpu" and pool.lacks_gpu():
                raise InputError(
                    f"No worker of this cluster has the resource {GPU}. Start one with "
                    f"`dask worker --resources {GPU}=1`, or use cluster.device=auto."
                )
            yield pool
        finally:
            wait([begin(client.close)], _FAREWELL_SECONDS)


def _answered(question: Callable[[], T], config: ClusterConfig) -> T:
    """Ask the scheduler with a time limit. Dask would wait for ever on one that is frozen."""
    answer = begin(question)
    if not wait([answer], config.timeout).done:
        raise ConnectionError(
            f"The Dask scheduler has not answered for {config.timeout:g} s. "
            "If it is only busy, raise cluster.timeout."
        )
    return answer.result()


def _connect(config: ClusterConfig) -> Client:
    from distributed import Client
    from distributed.versions import VersionMismatchWarning

    if config.scheduler_file:
        _await_file(Path(config.scheduler_file), config.timeout)
    try:
        with warnings.catch_warnings():
            # The checks that follow name the mismatches that matter.
            warnings.simplefilter("ignore", VersionMismatchWarning)
            return Client(
                config.address,
                scheduler_file=config.scheduler_file,
                security=_security(config),
                timeout=config.timeout,
                set_as_default=False,
            )
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot connect to the Dask scheduler at {config.address or config.scheduler_file}: "
            f"{clause(error)}. Check that it is running, and the TLS settings."
        ) from None


def _await_file(path: Path, seconds: float) -> None:
    """A scheduler that is just starting writes it soon. Dask itself would wait for ever."""
    deadline = time.monotonic() + seconds
    while not path.is_file():
        if time.monotonic() > deadline:
            raise InputError(
                f"There is no scheduler file {path}. Start `dask scheduler --scheduler-file` first."
            )
        time.sleep(0.1)


def _security(config: ClusterConfig) -> Security:
    """The TLS settings: those of the config, and else those of Dask's `distributed.comm.tls`."""
    from distributed import Security

    files = {
        "tls_ca_file": config.tls_ca_file,
        "tls_client_cert": config.tls_cert,
        "tls_client_key": config.tls_key,
    }
    given = {key: file for key, file in files.items() if file is not None}
    for file in given.values():
        if not Path(file).is_file():
            raise InputError(f"There is no TLS file {file}. Check the cluster.tls_* settings.")
    return Security(**given)

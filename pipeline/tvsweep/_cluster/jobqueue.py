"""Workers as jobs of Slurm or another queue system, as many as there is work for."""

from __future__ import annotations

import math
import re
import shutil
import signal
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any

from tvsweep._cluster.checks import WorkerRequirements
from tvsweep._cluster.pool import (
    ALLOWED_FAILURES,
    GPU,
    LOOPBACK,
    WORKER_ENVIRONMENT,
    Pool,
    quiet_dask,
)
from tvsweep._cluster.queue_resources import oar_options, sge_directives, walltime_for
from tvsweep._cluster.queue_status import JobStatus, describe_hold, job_statuses, status_program
from tvsweep._core.errors import InputError, clause, one_line
from tvsweep._core.settings import QUEUE_SYSTEMS, ClusterConfig
from tvsweep._store import Store

if TYPE_CHECKING:
    from distributed import Client


_DEFAULT_WORKERS = 16
_DEFAULT_BYTES = 2 * 10**9
_QUERY_SECONDS = 10.0
_UNREACHED = "if it could not reach this machine, set cluster.interface."
_GPU_DIRECTIVES = {"slurm": "--gres=gpu:1"}
_ASKS_FOR_A_GPU = re.compile(r"(^|\s)(--gres[=\s]\S*gpu|--gpus|--tres-per-task[=\s]\S*gpu|-G)")
_SCRIPT_SAFE_PATH = re.compile(r"[\w./+-]+", re.ASCII)


class QueuePool(Pool):
    def __init__(
        self, client: Client, config: ClusterConfig, needs: WorkerRequirements, logs: str
    ) -> None:
        super().__init__(client, config, needs)
        self._logs = logs
        self._queried = -math.inf
        # None while the queue does not answer
        self._statuses: list[JobStatus] | None = [JobStatus("", "submitted")]
        self._holds: dict[JobStatus, str] = {}  # those that the user has been told of
        self._gone: tuple[list[str], float] | None = None  # jobs not in the queue, and since when

    @property
    def capacity(self) -> int:
        return self.config.workers or _DEFAULT_WORKERS

    def wanted_workers(self) -> int:
        """The number of workers to ask for, rounded up to whole jobs."""
        per_job = self.config.workers_per_job
        return math.ceil(min(self.capacity, self.demand) / per_job) * per_job

    def describe(self) -> str:
        return f"up to {self.wanted_workers()} {self.config.kind} workers"

    def describe_wait(self) -> str:
        states = Counter(status.state for status in self._statuses or [])
        counts = ", ".join(f"{count} {state}" for state, count in sorted(states.items()))
        otherwise = "it does not answer" if self._statuses is None else "no job is left"
        return f"Waiting for the {self.config.kind} queue: {counts or otherwise}"

    def poll_workers(self) -> bool:
        ready = super().poll_workers()
        if ready:
            self._gone = None
        return ready

    def _expects_worker(self) -> bool:
        """Whether a job is in the queue and not held. It is waited for however long it takes."""
        from tvsweep._cluster.dask_internals import job_ids

        if time.monotonic() - self._queried > _QUERY_SECONDS:
            jobs = job_ids(self.client.cluster)
            self._statuses = job_statuses(self.config.kind, jobs) if jobs else []
            self._queried = time.monotonic()
            if self._statuses != []:
                self._gone = None
                self._report_holds(self._statuses or [])
            elif self.config.kind == "slurm":  # the others' silence may be a passing fault
                self._require_replacement(jobs)
        return any(not status.is_held for status in self._statuses or [])

    def _report_holds(self, statuses: list[JobStatus]) -> None:
        """Warn of the first held job. Stop if all have failed, and none has ever had a worker."""
        if (held := next((status for status in statuses if status.is_held), None)) is None:
            return
        is_new = held not in self._holds
        if is_new:
            self._holds[held] = describe_hold(self.config.kind, held)
        if not self._checked and all(status.has_failed for status in statuses):
            raise InputError(f"{self._holds[held]}\nRemove that cause, and run this again.")
        if is_new:
            warnings.warn(self._holds[held], RuntimeWarning, stacklevel=2)

    def _describe_absence(self) -> str:
        command = status_program(self.config.kind)
        if self._statuses is None:
            return f"The queue's {command} does not answer."
        if self._statuses:
            return self._holds[self._statuses[0]]
        return (
            f"The queue's {command} lists none of this run's jobs. See the last one's log in "
            f"{self._logs}; {_UNREACHED}"
        )

    def _require_replacement(self, jobs: list[str]) -> None:
        from tvsweep._cluster.dask_internals import lost_job_seconds

        now = time.monotonic()
        if self._gone is None or self._gone[0] != jobs:
            self._gone = jobs, now
        # A job that had workers is replaced within this time. One that never had any is not.
        is_stuck = now - self._gone[1] > lost_job_seconds() + _QUERY_SECONDS
        if jobs and (is_stuck or not self._checked):
            failure = ConnectionError if self._checked else InputError
            raise failure(
                f"Slurm job {jobs[0]} ended before its worker connected. See its log in "
                f"{self._logs}; {_UNREACHED}"
            )
        if is_stuck:
            raise ConnectionError("No job is left, and Slurm refuses new ones. Check your limits.")


@contextmanager
def queue_pool(config: ClusterConfig, needs: WorkerRequirements) -> Iterator[Pool]:
    cluster_class = _cluster_class(config.kind)
    from distributed import Client

    from tvsweep._cluster.dask_internals import (
        close_queue,
        follow_demand,
        job_class,
        submit_program,
    )

    options = job_options(config, needs)
    submit = submit_program(cluster_class)
    if shutil.which(submit) is None:
        raise InputError(
            f"cluster={config.kind} needs {submit}, which is not on this machine. "
            "Run it on the cluster's login node."
        )
    with quiet_dask():
        try:
            cluster = cluster_class(job_cls=job_class(cluster_class), **options)
        except (ValueError, RuntimeError, ImportError) as error:
            raise InputError(f"cluster={config.kind} cannot start: {one_line(error)}") from None
        try:
            _submit_first_job(cluster, config)
            with Client(cluster, set_as_default=False) as client:
                logs = options.get("log_directory") or "the working folder"
                pool = QueuePool(client, config, needs, logs)
                follow_demand(cluster, pool.wanted_workers)
                yield pool
        finally:
            close_queue(cluster)


def _cluster_class(kind: str) -> Any:
    handler = signal.getsignal(signal.SIGINT)
    try:
        return getattr(import_module("dask_jobqueue"), QUEUE_SYSTEMS[kind])
    except ImportError:
        raise InputError(
            f"cluster={kind} needs dask-jobqueue. Run: pip install 'tvsweep[slurm]'"
        ) from None
    finally:
        # Importing it makes Ctrl-C exit with status 0, as if all were done.
        if signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)


def _submit_first_job(cluster: object, config: ClusterConfig) -> None:
    """Submit one job and wait for the queue's answer, so that a refusal is seen at once."""
    from tvsweep._cluster.dask_internals import submit_job

    try:
        submit_job(cluster)
    except (RuntimeError, ValueError) as error:  # it failed, or printed no job's id
        # Some queues give their reason on standard output.
        _, *printed = re.split(r"stdout:\n|stderr:\n|output is:\n", str(error))
        reason = next((text for text in printed[::-1] if text.strip()), "it gave no reason")
        raise InputError(
            f"The {config.kind} queue refused the job: {clause(reason, 400)}. "
            "Check cluster.queue, account, walltime, memory and gpus."
        ) from None


def job_options(config: ClusterConfig, needs: WorkerRequirements) -> dict[str, Any]:
    """Arguments for dask-jobqueue. What is left out comes from the user's own Dask settings."""
    import dask
    from dask.utils import parse_bytes

    def own(key: str, default: object) -> Any:
        return dask.config.get(f"jobqueue.{config.kind}.{key}", None) or default

    memory = parse_bytes(config.memory) if config.memory else max(_DEFAULT_BYTES, 2 * needs.memory)
    needs.require_memory(memory, "Raise cluster.memory")
    scheduler = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    scheduler |= own("scheduler-options", {}) | {"allowed_failures": ALLOWED_FAILURES}
    # One chain at a time in each worker, whatever the cores that its solves use.
    arguments = ["--nthreads", "1", "--dashboard-address", f"{LOOPBACK}:0", "--no-dashboard"]
    arguments += own("worker-extra-args", [])
    directives = own("job-extra-directives", [])
    if config.host:
        scheduler["host"] = config.host
    if config.gpus:
        arguments += ["--resources", f"{GPU}=1"]
        if config.kind in _GPU_DIRECTIVES and not any(map(_ASKS_FOR_A_GPU.search, directives)):
            directives = [*directives, _GPU_DIRECTIVES[config.kind]]
    cores, job_memory = config.workers_per_job * config.threads, config.workers_per_job * memory
    if config.kind == "sge":
        given = [*directives, own("resource-spec", "")]
        directives = [
            *directives,
            *sge_directives(cores, config.workers_per_job, job_memory, given),
        ]
    exports = [f"export {name}={value}" for name, value in WORKER_ENVIRONMENT.items()]
    options = {
        "cores": cores,
        "processes": config.workers_per_job,
        "memory": f"{job_memory}B",
        "job_name": "tvsweep",
        "job_script_prologue": [*exports, *own("job-script-prologue", [])],
        "job_extra_directives": directives,
        "worker_extra_args": arguments,
        "scheduler_options": scheduler,
        "silence_logs": False,
        "interface": config.interface,
        "queue": config.queue,
        "walltime": walltime_for(config.kind, config.walltime),
        "account" if config.kind in ("slurm", "pbs", "moab") else "project": config.account,
    }
    if config.kind == "htcondor":
        options["disk"] = own("disk", "1GB")
    if config.kind == "oar" and not own("memory-per-core-property-name", None):
        options |= oar_options(cores, job_memory)
    # These paths go into the job script unquoted.
    out = needs.store.location
    is_plain = needs.store.is_local and _SCRIPT_SAFE_PATH.fullmatch(out)
    if is_plain:
        options["log_directory"] = own("log-directory", f"{out}/{Store.LOGS}")
    if config.encrypt:
        # Otherwise any user of the cluster could connect, and run code as this one.
        keys = own("shared-temp-directory", f"{out}/{Store.PRIVATE}" if is_plain else "~")
        options |= {"security": True, "shared_temp_directory": keys}
    return {key: value for key, value in options.items() if value is not None}

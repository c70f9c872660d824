"""Workers as jobs of Slurm or another queue system, as many as there is work for."""

from __future__ import annotations

import math
import re
import shutil
import signal
import subprocess
import time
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

_ANSWER_SECONDS = 30
# Each lists jobs that are pending or running. Some also list those that ended a short while ago.
_LISTINGS = {
    "slurm": "squeue",
    "pbs": "qstat {jobs}",
    "sge": "qstat",
    "lsf": "bjobs",
    "oar": "oarstat -u",
    "moab": "showq",
    "htcondor": "condor_q -nobatch {jobs}",
}


class QueuePool(Pool):
    def __init__(
        self, client: Client, config: ClusterConfig, needs: WorkerRequirements, logs: str
    ) -> None:
        super().__init__(client, config, needs)
        self._logs = logs
        self._queried = -math.inf
        self._states: list[str] | None = ["submitted"]  # None while the queue does not answer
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
        states = self._states or []
        counts = ", ".join(f"{states.count(state)} {state}" for state in sorted(set(states)))
        otherwise = "it does not answer" if self._states is None else "no job is left"
        return f"Waiting for the {self.config.kind} queue: {counts or otherwise}"

    def poll_workers(self) -> bool:
        ready = super().poll_workers()
        if ready:
            self._gone = None
        return ready

    def _expects_worker(self) -> bool:
        """Whether a job is still in the queue, which is then waited for however long it takes."""
        from tvsweep._cluster.dask_internals import job_ids

        if time.monotonic() - self._queried > _QUERY_SECONDS:
            jobs = job_ids(self.client.cluster)
            self._states = job_states(self.config.kind, jobs) if jobs else []
            self._queried = time.monotonic()
            if self._states != []:
                self._gone = None
            elif self.config.kind == "slurm":  # the others' silence may be a passing fault
                self._require_replacement(jobs)
        return bool(self._states)

    def _describe_absence(self) -> str:
        command = status_program(self.config.kind)
        if self._states is None:
            return f"The queue's {command} does not answer."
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

    from tvsweep._cluster.dask_internals import close_queue, follow_demand, submit_program

    options = job_options(config, needs)
    submit = submit_program(cluster_class)
    if shutil.which(submit) is None:
        raise InputError(
            f"cluster={config.kind} needs {submit}, which is not on this machine. "
            "Run it on the cluster's login node."
        )
    with quiet_dask():
        try:
            cluster = cluster_class(**options)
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
    except RuntimeError as error:
        reason = clause(str(error).rpartition("stderr:")[2])
        raise InputError(
            f"The {config.kind} queue refused the job: {reason}. "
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
    exports = [f"export {name}={value}" for name, value in WORKER_ENVIRONMENT.items()]
    options = {
        "cores": config.workers_per_job * config.threads,
        "processes": config.workers_per_job,
        "memory": f"{config.workers_per_job * memory}B",
        "job_name": "tvsweep",
        "job_script_prologue": [*exports, *own("job-script-prologue", [])],
        "job_extra_directives": directives,
        "worker_extra_args": arguments,
        "scheduler_options": scheduler,
        "silence_logs": False,
        "interface": config.interface,
        "queue": config.queue,
        "walltime": config.walltime,
        "account" if config.kind in ("slurm", "pbs", "moab") else "project": config.account,
    }
    if config.kind == "htcondor":
        options["disk"] = own("disk", "1GB")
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


def status_program(kind: str) -> str:
    return _LISTINGS[kind].split()[0]


def job_states(kind: str, jobs: list[str]) -> list[str] | None:
    """The states of the jobs that are still in the queue, or None if it does not answer."""
    if kind == "slurm":
        return _slurm_states(jobs)
    answer = _ask(_LISTINGS[kind].format(jobs=" ".join(jobs)).split())
    if answer is None:
        return None
    # Their columns and exit codes differ from site to site, but a job's line starts with its id.
    starts = (rf"^\s*{re.escape(job)}\b" for job in jobs)
    return ["in the queue" for start in starts if re.search(start, answer.stdout, re.MULTILINE)]


def _slurm_states(jobs: list[str]) -> list[str] | None:
    answer = _ask(
        [_LISTINGS["slurm"], "--noheader", "--format=%T (%r)", f"--jobs={','.join(jobs)}"]
    )
    if answer is None or (answer.returncode and "Invalid job id" not in answer.stderr):
        return None
    return answer.stdout.splitlines()


def _ask(command: list[str]) -> subprocess.CompletedProcess[str] | None:
    try:
        return subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=_ANSWER_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired):
        return None

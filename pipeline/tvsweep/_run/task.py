"""The function that Dask runs on a worker."""

from __future__ import annotations

import errno
import threading
import traceback
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from distributed import get_worker

import tvsolve
from tvsweep._cluster.dask_internals import is_assigned, memory_limit
from tvsweep._cluster.gpu import GpuError
from tvsweep._cluster.plugin_bundle import unpack
from tvsweep._core.errors import describe_error, is_disk_full
from tvsweep._run.inputs import load_inputs
from tvsweep._run.solver import ChainSolver
from tvsweep._run.work import AbandonedError, ChainWork, Outcome, Task, ends_the_run
from tvsweep._store import lock
from tvsweep._store.backend import StorageBackend
from tvsweep._store.chain_state import read_group
from tvsweep._store.claims import SupersededError, claimed
from tvsweep._store.layout import COLUMNS
from tvsweep._store.writer import ChainWriter

# Dask pauses a worker at 80% of its limit, and the process itself needs some.
_USABLE_MEMORY = 0.7
_reserved: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()
_memory_freed = threading.Condition()


def run_task(task: Task) -> Outcome:
    """A chain's own failure is stored and returned. Only what ends the whole run is raised."""
    worker = get_worker()
    key = str(worker.get_current_task())
    # Each solve's `converged` is stored, and the summary counts them.
    warnings.filterwarnings("ignore", category=tvsolve.ConvergenceWarning)

    def on_save(solved: int) -> None:
        worker.log_event(task.token, [key, solved])

    try:
        unpack(task.bundle)  # before anything asks about the model
        with reserve(worker, task.job.memory):
            return perform(task, on_save, partial(is_assigned, worker, key))
    except Exception as error:
        failure: Exception = RuntimeError(f"The worker could not do it: {describe_error(error)}")
        if is_disk_full(error):
            failure = OSError(errno.ENOSPC, str(error))
        elif isinstance(error, AbandonedError):
            failure = AbandonedError()
    # Raised out here, without its causes: a task whose error Dask cannot pickle never ends.
    raise failure


def perform(
    task: Task,
    on_save: Callable[[int], None],
    is_current: Callable[[], bool] = lambda: True,
    make_solver: Callable[..., ChainSolver] = ChainSolver,
) -> Outcome:
    """`is_current` says whether the task is still this worker's to do."""
    part = f"from-{task.lams[0]!r}" if task.stage == "segment" else None
    with claim(task, part, is_current) as folder:
        return _perform(task, folder, on_save, make_solver)


@contextmanager
def claim(task: Task, part: str | None, is_current: Callable[[], bool]) -> Iterator[StorageBackend]:
    """The folder through which a task writes its chain, or one `part` of it."""
    job = task.job

    def confirm() -> None:
        if not lock.is_held(job.folder, task.token):
            raise AbandonedError
        if not is_current():
            raise SupersededError

    try:
        with claimed(job.folder, job.name, part, confirm) as folder:
            yield folder
    except SupersededError:
        confirm()  # to tell a whole run that has been taken over from one task
        raise


def _perform(
    task: Task,
    folder: StorageBackend,
    on_save: Callable[[int], None],
    make_solver: Callable[..., ChainSolver],
) -> Outcome:
    job, solver = task.job, None
    try:
        writer = _open_segment(job, folder) if task.stage == "segment" else _open(job, folder)
        solver = make_solver(
            task, writer, load_inputs(task, writer.group.attrs.get("reference")), on_save
        )
        if task.stage == "prepare":
            return Outcome(missing=tuple(solver.prepare()))
        if task.stage == "segment":
            solver.solve(task.lams)
            solver.save()
            return Outcome(solver.solved)
        solver.complete()
    except Exception as error:
        if ends_the_run(error) or isinstance(error, SupersededError):
            raise
        message = describe_error(error)
        if solver is not None:
            solver.save()
            if isinstance(error, GpuError):
                return Outcome(solver.solved, gpu_fault=(get_worker().address, str(error)))
            if solver.solving is not None:
                message = f"At λ = {solver.solving:.4g}: {message}"
        # After a failed `prepare` or `segment`, `whole` tries again and has the last word.
        if task.stage == "whole":
            trace = traceback.format_exc()
            _open(job, folder).save_attrs(state="failed", error=message, traceback=trace)
        return Outcome(solver.solved if solver else 0, message)
    if solver.diverged:
        lams = ", ".join(f"{lam:.4g}" for lam in solver.diverged)
        message = f"Diverged at λ = {lams}. {next(iter(solver.diverged.values()))}"
        writer.save_attrs(state="failed", error=message)
        return Outcome(solver.solved, message)
    writer.save_attrs(state="finished", request=job.request, solves=len(writer.group.finished()))
    return Outcome(solver.solved)


def record_failure(job: ChainWork, message: str) -> None:
    """For the driver, when the chain's task could not."""
    with claimed(job.folder, job.name) as folder:
        _open(job, folder).save_attrs(state="failed", error=message)


def _open(job: ChainWork, folder: StorageBackend) -> ChainWriter:
    return ChainWriter.open(folder, job.name, job.attributes(), job.chain.lams)


def _open_segment(job: ChainWork, folder: StorageBackend) -> ChainWriter:
    group = read_group(folder, job.name, COLUMNS)
    if group is None:
        raise FileNotFoundError(f"{job.name} has gone from the store.")
    return ChainWriter(group, segment=True)


@contextmanager
def reserve(worker: Any, needed: int) -> Iterator[None]:
    """Wait until this worker's other chains leave room. One alone is always let in."""
    room = _USABLE_MEMORY * memory_limit(worker)
    with _memory_freed:
        _memory_freed.wait_for(
            lambda: not _reserved.get(worker) or _reserved[worker] + needed <= room
        )
        _reserved[worker] = _reserved.get(worker, 0) + needed
    try:
        yield
    finally:
        with _memory_freed:
            _reserved[worker] -= needed
            _memory_freed.notify_all()

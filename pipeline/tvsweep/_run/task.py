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

from distributed import get_worker

import tvsolve
from tvsweep._cluster.dask_internals import is_assigned, memory_limit
from tvsweep._cluster.gpu import GpuError
from tvsweep._cluster.plugin_bundle import unpack
from tvsweep._core.errors import AbandonedError, SupersededError, describe_error, is_disk_full
from tvsweep._run.solver import ChainSolver
from tvsweep._run.work import ChainWork, Outcome, Task, ends_the_run
from tvsweep._store import ChainWriter

# Dask pauses a worker at 80% of its limit, and the process itself needs some.
_USABLE_MEMORY = 0.7
_reserved: weakref.WeakKeyDictionary[object, int] = weakref.WeakKeyDictionary()
_memory_freed = threading.Condition()


def run_task(task: Task) -> Outcome:
    """Do a task on a worker. A chain's own failure is returned, and what ends the run is raised."""
    worker = get_worker()
    key = str(worker.get_current_task())
    # Each solve's `converged` is stored, and the summary counts them.
    warnings.filterwarnings("ignore", category=tvsolve.ConvergenceWarning)

    def on_save(solved: int) -> None:
        worker.log_event(task.job.store.run_id, [key, solved])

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
    make_solver: Callable[[Task, ChainWriter, Callable[[int], None]], ChainSolver] = ChainSolver,
) -> Outcome:
    """Do a task. `is_current` says whether it is still this worker's to do."""
    job, solver = task.job, None
    segment = f"from-{task.lams[0]!r}" if task.stage == "segment" else None
    planned = None if segment else job.metadata
    try:
        with job.store.write_chain(
            job.name, planned, job.chain.lams, segment=segment, is_current=is_current
        ) as writer:
            solver = make_solver(task, writer, on_save)
            try:
                return _do_stage(task, solver, writer)
            except Exception as error:
                if not _is_raised(error):
                    solver.save()
                raise
    except Exception as error:
        if _is_raised(error):
            raise
        solved, message = solver.solved if solver else 0, describe_error(error)
        if isinstance(error, GpuError):
            return Outcome(solved, gpu_fault=(get_worker().address, str(error)))
        if solver is not None and solver.solving is not None:
            message = f"At λ = {solver.solving:.4g}: {message}"
        # After a failed `prepare` or `segment`, `whole` tries again and has the last word.
        if task.stage == "whole":
            record_failure(job, message, traceback.format_exc(), is_current)
        return Outcome(solved, message)


def _is_raised(error: Exception) -> bool:
    """Whether an error goes to the driver, and is not stored as the chain's failure."""
    return ends_the_run(error) or isinstance(error, SupersededError)


def _do_stage(task: Task, solver: ChainSolver, writer: ChainWriter) -> Outcome:
    if task.stage == "prepare":
        return Outcome(missing=tuple(solver.prepare()))
    if task.stage == "segment":
        solver.solve(task.lams)
        solver.save()
        return Outcome(solver.solved)
    solver.complete()
    if solver.diverged:
        lams = ", ".join(f"{lam:.4g}" for lam in solver.diverged)
        message = f"Diverged at λ = {lams}. {next(iter(solver.diverged.values()))}"
        writer.save_metadata(state="failed", error=message)
        return Outcome(solver.solved, message)
    writer.save_metadata(state="finished", request=task.job.request, solves=len(writer.read()))
    return Outcome(solver.solved)


def record_failure(
    job: ChainWork,
    message: str,
    trace: str | None = None,
    is_current: Callable[[], bool] = lambda: True,
) -> None:
    with job.store.write_chain(
        job.name, job.metadata, job.chain.lams, is_current=is_current
    ) as writer:
        writer.save_metadata(state="failed", error=message, traceback=trace)


@contextmanager
def reserve(worker: object, needed: int) -> Iterator[None]:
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

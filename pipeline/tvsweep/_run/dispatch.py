"""Feeding tasks to a cluster: longest first, a few at a time, and to the workers that suit them."""

from __future__ import annotations

import queue
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent import futures
from contextlib import suppress
from dataclasses import replace
from functools import partial

from distributed import Future, KilledWorker

from tvsweep._cluster.gpu import GpuError
from tvsweep._cluster.pool import GPU, KEY_PREFIX, SCHEDULER_LOST, Pool
from tvsweep._core.background import begin
from tvsweep._core.errors import describe_error
from tvsweep._run.inputs import InputWriter
from tvsweep._run.progress import Progress
from tvsweep._run.task import perform, record_failure, run_task
from tvsweep._run.work import ChainWork, Outcome, Task, cut_lams, ends_the_run, segment_counts
from tvsweep._store import Store

_TICK_SECONDS = 0.1
_POLL_SECONDS = 0.5
# One task to run and one to follow at once. The rest wait here, where they cost no memory.
_TASKS_PER_THREAD = 2
_WORKER_DIED = (
    "Its worker died again and again, also with this chain running alone. "
    "The usual cause is too little memory; a crash in compiled code is the other."
)


class Dispatcher:
    """Runs jobs to their end. `on_end` is called with the name of each.

    `meanwhile` is called at most once, when all tasks are out and there is only waiting to do.
    """

    def __init__(
        self,
        pool: Pool,
        store: Store,
        inputs: InputWriter,
        progress: Progress,
        on_end: Callable[[str], None],
        meanwhile: Callable[[], None] | None = None,
    ) -> None:
        self._pool, self._store, self._inputs = pool, store, inputs
        self._progress, self._on_end, self._meanwhile = progress, on_end, meanwhile
        self._waiting: deque[Task] = deque()
        self._declined: deque[Task] = deque()  # by a GPU
        self._suspects: deque[Task] = deque()  # of killing their worker; each will run alone
        self._isolated: Task | None = None
        self._running: dict[str, tuple[Task, Future | futures.Future[Outcome]]] = {}
        self._ended = threading.Event()
        self._events: queue.SimpleQueue[tuple[str, int | futures.Future[Outcome]]] = (
            queue.SimpleQueue()
        )
        self._segment_counts: dict[str, int] = {}
        self._open_segments: Counter[str] = Counter()
        self._saved_at_death: dict[str, int] = {}
        self._submitted = 0

    def run(self, jobs: Sequence[ChainWork]) -> None:
        try:
            self._run(jobs)
        except Exception:
            # Without its scheduler, Dask's client fails in many ways.
            self._pool.require_scheduler()
            raise
        finally:
            self._ended.set()

    def _run(self, jobs: Sequence[ChainWork]) -> None:
        pool = self._pool
        for job in jobs[:1]:  # while the workers start, since a large image takes as long
            with suppress(Exception):  # `_submit` meets it again, and fails the chain
                self._inputs.provide(job)
        while not pool.poll_workers():
            self._progress.waiting(pool.describe_wait())
            time.sleep(_TICK_SECONDS / 2)
        self._progress.waiting(None)
        self._segment_counts = segment_counts(jobs, pool.capacity)
        for job in jobs:
            task = Task(job, pool.needs.bundle, threads=pool.config.threads)
            is_cut = self._segment_counts[job.name] > 1
            self._waiting.append(replace(task, stage="prepare") if is_cut else task)
        pool.client.subscribe_topic(
            self._store.run_id, lambda event: self._events.put(tuple(event[1]))
        )
        polled = time.monotonic()
        while self._waiting or self._declined or self._running or self._suspects:
            if time.monotonic() - polled > _POLL_SECONDS:
                self._check_workers()
                polled = time.monotonic()
            self._fill()
            try:
                event = self._events.get(timeout=_TICK_SECONDS)
            except queue.Empty:
                if self._meanwhile is not None and self._are_all_out():
                    self._meanwhile()
                    self._meanwhile = None
            else:
                self._handle(*event)
            self._progress.show()

    def _are_all_out(self) -> bool:
        return not self._waiting and all(t.stage != "prepare" for t, _ in self._running.values())

    def _check_workers(self) -> None:
        pool = self._pool
        tasks = [*self._waiting, *self._declined, *(task for task, _ in self._running.values())]
        ahead = (
            self._segment_counts[t.job.name] if t.stage == "prepare" else t.job.tiles for t in tasks
        )
        pool.demand = max(pool.least_demand, sum(ahead))
        self._progress.waiting(None if pool.poll_workers() else pool.describe_wait())
        on_gpus = {key: task.gpu_workers for key, (task, _) in self._running.items() if task.gpu}
        for key in pool.free_stranded(on_gpus):
            task, future = self._running[key]
            future.cancel()
            self._worker_died(task, alone=self._forget(key))

    def _fill(self) -> None:
        pool = self._pool
        if self._isolated is not None:
            return
        if self._suspects and not (self._waiting or self._declined or self._running):
            self._isolated = self._suspects.popleft()
            self._waiting.append(self._isolated)
        on_gpu = sum(task.gpu for task, _ in self._running.values())
        on_cpu = sum(task.job.tiles for task, _ in self._running.values()) - on_gpu
        # The longest chains go to the GPUs, and none is held back for one while a CPU is free.
        gpu_room = pool.gpus - on_gpu - (0 if pool.cpu_workers else on_cpu)
        cpu_room = _TASKS_PER_THREAD * pool.cpu_threads - on_cpu
        if pool.cpu_workers:
            cpu_room = self._take(self._declined, cpu_room)
        else:  # the GPU workers' own CPUs do them
            gpu_room = self._take(self._declined, gpu_room)
        self._take(self._waiting, gpu_room, tuple(pool.gpu_workers))
        self._take(self._waiting, cpu_room)
        if self._isolated is not None and self._waiting:  # no worker is up yet
            self._suspects.appendleft(self._waiting.pop())
            self._isolated = None

    def _take(self, tasks: deque[Task], room: int, gpu_workers: tuple[str, ...] = ()) -> int:
        """Submit as many as there is room for, and return the room that is left."""
        while room > 0 and tasks:
            room -= tasks[0].job.tiles
            self._submit(replace(tasks.popleft(), gpu_workers=gpu_workers))
        return room

    def _submit(self, task: Task) -> None:
        try:
            self._inputs.provide(task.job)
        except Exception as error:
            self._fail(task, error)
            return
        self._submitted += 1
        key = f"{KEY_PREFIX}{uuid.uuid4().hex}"
        if task.job.chain.tile:
            self._lead(key, replace(task, gpu_workers=()))
            return
        on_gpu = {"resources": {GPU: 1}, "workers": list(task.gpu_workers)}
        placement = on_gpu if task.gpu else self._pool.placement(task.job.memory)
        future = self._pool.client.submit(
            run_task, task, key=key, priority=-self._submitted, **placement
        )
        self._running[key] = task, future
        future.add_done_callback(lambda _: begin(self._collect, key, future))

    def _lead(self, key: str, task: Task) -> None:
        """A thread of the driver leads a tiled chain, so that no worker waits for others."""
        from tvsweep._run.tiled import TiledChainSolver, TileExecutor

        def on_save(solved: int) -> None:
            self._events.put((key, solved))

        executor = TileExecutor(self._pool, task, self._ended, self._progress.tell)
        leader = begin(
            perform, task, on_save, executor.is_wanted, partial(TiledChainSolver, executor)
        )
        self._running[key] = task, leader
        leader.add_done_callback(lambda _: self._events.put((key, leader)))

    def _collect(self, key: str, future: Future) -> None:
        """Fetch a result in a thread: if its worker is lost just now, this waits for a rerun."""
        self._events.put((key, begin(future.result, wait=True)))

    def _handle(self, key: str, news: int | futures.Future[Outcome]) -> None:
        """Handle a running task's count of solves, or its end."""
        if key not in self._running:
            return
        task, _ = self._running[key]
        if isinstance(news, int):
            self._progress.count(task.job, key, news)
            return
        alone = self._forget(key)
        try:
            outcome = news.result()
        except KilledWorker:
            self._worker_died(task, alone=alone)
            self._check_workers()  # or the next suspect could be blamed for a dead worker
        except futures.CancelledError:
            raise ConnectionError(SCHEDULER_LOST) from None
        except Exception as error:
            self._fail(task, error)
        else:
            self._progress.count(task.job, key, outcome.solved)
            if outcome.gpu_fault:
                self._decline(task, *outcome.gpu_fault)
            else:
                self._advance(task, outcome)

    def _forget(self, key: str) -> bool:
        """Take a task off the running ones. Returns whether it was run alone."""
        del self._running[key]
        alone, self._isolated = self._isolated is not None, None
        return alone

    def _decline(self, task: Task, worker: str, fault: str) -> None:
        if self._pool.config.device == "gpu":
            self._fail(task, GpuError(f"The GPU of worker {worker} {fault}"))
        else:
            self._pool.warn_of_gpu(worker, fault)
            self._declined.append(task)

    def _worker_died(self, task: Task, *, alone: bool) -> None:
        """Retry or fail a dead worker's task. Dask blames all that it held, whatever the cause."""
        job = task.job
        saved = len(self._store.chain(job.name) or ())
        progressed = saved > self._saved_at_death.get(job.name, 0)
        self._saved_at_death[job.name] = saved
        if progressed:
            self._waiting.appendleft(task)
        elif task.stage != "whole":
            self._advance(task, Outcome())
        elif not alone:
            self._suspects.append(task)
        else:
            record_failure(job, _WORKER_DIED)
            self._advance(task, Outcome(error=_WORKER_DIED))

    def _fail(self, task: Task, error: Exception) -> None:
        if ends_the_run(error):
            raise error
        self._pool.require_scheduler()
        message = describe_error(error)
        if task.stage == "whole":
            record_failure(task.job, message)
        self._isolated = None
        self._advance(task, Outcome(error=message))

    def _advance(self, task: Task, outcome: Outcome) -> None:
        name = task.job.name
        if task.stage == "whole":
            self._progress.end(task.job, outcome.error)
            self._on_end(name)
            return
        if task.stage == "prepare":
            segments = cut_lams(outcome.missing, self._segment_counts[name])
            self._waiting.extendleft(replace(task, stage="segment", lams=s) for s in segments)
            self._open_segments[name] = len(segments)
        else:
            self._open_segments[name] -= 1
        if not self._open_segments[name]:
            self._waiting.appendleft(replace(task, stage="whole", lams=()))

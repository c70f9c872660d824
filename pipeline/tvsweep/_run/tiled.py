"""Chains that are solved in tiles: a thread of the driver leads, and workers do the tiles."""

from __future__ import annotations

import pickle
import queue
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from distributed import Future, KilledWorker, get_worker

import tvsolve
from tvsolve._pipeline_api import TiledSolver
from tvsweep._cluster.dask_internals import is_assigned
from tvsweep._cluster.pool import KEY_PREFIX, Pool
from tvsweep._core.errors import AbandonedError, DamagedError, describe_error
from tvsweep._core.regions import Lazy, Region, Sliceable, mosaic
from tvsweep._run.selection import prepare_rule
from tvsweep._run.solver import ChainSolver, FinishedSolve
from tvsweep._run.task import reserve
from tvsweep._run.work import Task
from tvsweep._store import ChainWriter

T = TypeVar("T")

_TICK_SECONDS = 0.2
# Dask gives a task up when two workers have died holding it, whatever killed them. A tile that is
# given up so often, while no other ends, is taken for the cause.
_MOST_FRUITLESS_TRIES = 2
_WORKERS_DIED = (
    "The workers of its tiles died again and again. "
    "The usual cause is too little memory: try a smaller solver.tile."
)


class TileExecutor:
    """Runs a function on many tiles, as Dask tasks. `on_news` is told how far it has come."""

    def __init__(
        self, pool: Pool, task: Task, ended: threading.Event, on_news: Callable[[str], None]
    ) -> None:
        self._pool, self._task, self._ended, self._on_news = pool, task, ended, on_news

    def is_wanted(self) -> bool:
        return not self._ended.is_set()

    def map(
        self, function: Callable[..., T], calls: Sequence[tuple[object, ...]], label: str
    ) -> list[T]:
        """The function's value for each tuple of arguments. It may be called again for any."""
        try:
            results = dict(self._finished(function, calls, label))
        except Exception:
            if self._pool.client.status != "running":  # it then fails in many ways
                raise CancelledError from None
            raise
        return [results[number] for number in range(len(calls))]

    def _submit(
        self, function: Callable[..., object], arguments: tuple[object, ...], priority: int
    ) -> Future:
        job = self._task.job
        # As bytes, since Dask would search the arguments for tasks, and rebuild their containers.
        call = pickle.dumps((job.store, job.memory, function, arguments))
        key = f"{KEY_PREFIX}tile-{uuid.uuid4().hex}"
        placement = self._pool.placement(job.memory)
        return self._pool.client.submit(run_tile, call, key=key, priority=priority, **placement)

    def _finished(
        self, function: Callable[..., T], calls: Sequence[tuple[object, ...]], label: str
    ) -> Iterator[tuple[int, T]]:
        """Yield each result at once, so that a worker that dies loses only its running tile."""
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        futures: dict[Future, int] = {}
        fruitless: Counter[int] = Counter()
        total = len(calls)

        def submit(number: int) -> None:
            # A second try goes first, or every other tile would kill its workers before it.
            future = self._submit(function, calls[number], priority=fruitless[number])
            futures[future] = number
            future.add_done_callback(finished.put)

        try:
            for number in range(total):
                submit(number)
            while futures:
                self._on_news(f"{label}: {total - len(futures):,}/{total:,} tiles")
                if not self.is_wanted():
                    raise AbandonedError
                try:
                    value, error = (future := finished.get(timeout=_TICK_SECONDS)).result()
                except queue.Empty:
                    continue
                except KilledWorker:
                    fruitless[number := futures[future]] += 1
                    if fruitless[number] == _MOST_FRUITLESS_TRIES:
                        raise RuntimeError(_WORKERS_DIED) from None
                    submit(number)
                else:
                    if error is not None:
                        raise error
                    fruitless.clear()
                    yield futures[future], value
                del futures[future]
                future.release()
        finally:
            for each in futures:
                each.release()


def run_tile(call: bytes) -> tuple[object, Exception | None]:
    store, memory, function, arguments = pickle.loads(call)
    try:
        with reserve(get_worker(), memory):
            store.require_lock()
            return function(*arguments), None
    except Exception as error:
        try:
            return None, pickle.loads(pickle.dumps(error))
        except Exception:  # a task whose outcome Dask cannot pickle never ends
            return None, RuntimeError(describe_error(error))


@dataclass(frozen=True)
class _TileSink:
    """Writes a tile's pictures on a worker, as long as its task is that worker's to do."""

    chunk: tuple[int, ...]
    write: Callable[[int, Region, Mapping[str, Sliceable], Callable[[], bool]], int]

    def __call__(self, tile: int, core: Region, pictures: Mapping[str, Sliceable]) -> int:
        worker = get_worker()
        is_current = partial(is_assigned, worker, str(worker.get_current_task()))
        return self.write(tile, core, pictures, is_current)


class TiledChainSolver(ChainSolver):
    """Solves a chain in tiles. It runs on the driver, and holds no pixels."""

    def __init__(
        self,
        executor: TileExecutor,
        task: Task,
        writer: ChainWriter,
        on_save: Callable[[int], None],
    ) -> None:
        self._executor = executor
        self._solver: TiledSolver | None = None
        super().__init__(task, writer, on_save)

    def complete(self) -> None:
        super().complete()
        self._writer.scratch().clear()

    @property
    def _stores_each(self) -> bool:
        return self._job.arrays == "all"  # solving the selected λ again costs less

    def _is_save_due(self) -> bool:
        return True  # the next round overwrites the checkpoints

    def _prepared(self, asked: tvsolve.Rule) -> tvsolve.Rule:
        call = asked, self._image, self._chain.model, self._writer.metadata.keywords()
        return self._executor.map(prepare_rule, [call], "preparing the rule")[0]

    def _solves(self, lams: Sequence[float]) -> Iterator[FinishedSolve]:
        for lam in lams:
            try:
                solve = self._solve(lam, self._start(lam))
            except DamagedError:  # checkpoints are not synced, so a power cut may have spoilt them
                self._writer.scratch().clear()
                self._solver = None
                solve = self._solve(lam, None)
            yield solve

    def _solve(self, lam: float, start: Lazy | None) -> FinishedSolve:
        chain, image = self._chain, self._image
        self._solver = self._solver or TiledSolver(
            image.pixels,
            chain.model,
            chain.tile or 0,
            self._executor,
            self._writer.scratch(),
            rule=self._rule,
            sample=partial(mosaic, image.pixels, image.geometry.spatial_ndim),
            clean=image.clean,
            cartoon=image.cartoon,
            tv_weight=image.tv_weight,
            guess=start,
            threads=self._task.threads,
            **self._writer.metadata.keywords(),
        )
        solution = self._solver.solve(lam, chain.tol, chain.max_iter, partial(self._open_sink, lam))
        return FinishedSolve(
            solution.metrics, solution.history, "cpu", {}, written=solution.written
        )

    def _open_sink(self, lam: float) -> _TileSink | None:
        if not self._pictures_to_store(lam):
            return None
        writer = self._writer.tile_writer(lam)
        return _TileSink(writer.chunk, writer.write)

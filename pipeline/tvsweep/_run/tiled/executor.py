"""Running a function on many tiles, as Dask tasks."""

from __future__ import annotations

import pickle
import queue
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any, TypeVar

from distributed import Future, KilledWorker, get_worker

from tvsweep._cluster.dask_internals import is_assigned
from tvsweep._cluster.pool import KEY_PREFIX, Pool
from tvsweep._core.errors import describe_error
from tvsweep._run.task import claim, reserve
from tvsweep._run.work import AbandonedError, Task
from tvsweep._store import lock
from tvsweep._store.backend import StorageBackend

T = TypeVar("T")

_TICK_SECONDS = 0.2
# Dask blames every task that a dead worker held. So many tries in which none ends blame the tiles.
_BARREN_TRIES = 2
_KILLER = (
    "The workers of its tiles died again and again. "
    "The usual cause is too little memory: try a smaller solver.tile."
)


class TileExecutor:
    """The workers, as one tiled chain sees them. `on_news` is told how far it has come."""

    def __init__(
        self, pool: Pool, task: Task, ended: threading.Event, on_news: Callable[[str], None]
    ) -> None:
        self._pool, self._task, self._ended, self._on_news = pool, task, ended, on_news

    def is_wanted(self) -> bool:
        return not self._ended.is_set()

    def map(
        self, function: Callable[..., T], calls: Sequence[tuple[Any, ...]], label: str
    ) -> list[T]:
        """The function's value for each tuple of arguments. It may be called again for any."""
        results: dict[int, T] = {}
        barren = 0
        try:
            while missing := [number for number in range(len(calls)) if number not in results]:
                if barren == _BARREN_TRIES:
                    raise RuntimeError(_KILLER)
                futures = {self._submit(function, calls[number]): number for number in missing}
                for number, value in self._finished(futures, label, len(calls)):
                    results[number] = value
                barren = barren + 1 if len(calls) - len(results) == len(missing) else 0
        except Exception:
            if self._pool.client.status != "running":  # it then fails in many ways
                raise CancelledError from None
            raise
        return [results[number] for number in range(len(calls))]

    def _submit(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Future:
        job = self._task.job
        # As bytes, since Dask would search the arguments for tasks, and rebuild their containers.
        call = pickle.dumps((job.folder, self._task.token, job.memory, function, arguments))
        key = f"{KEY_PREFIX}tile-{uuid.uuid4().hex}"
        return self._pool.client.submit(run_tile, call, key=key, **self._pool.placement(job.memory))

    def _finished(
        self, futures: dict[Future, int], label: str, total: int
    ) -> Iterator[tuple[int, Any]]:
        """Each result is fetched at once, so that a worker takes only its running tile with it."""
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        for each in futures:
            each.add_done_callback(finished.put)
        try:
            while futures:
                self._on_news(f"{label}: {total - len(futures):,}/{total:,} tiles")
                if not self.is_wanted():
                    raise AbandonedError
                try:
                    value, error = (future := finished.get(timeout=_TICK_SECONDS)).result()
                except queue.Empty:
                    continue
                except KilledWorker:
                    pass
                else:
                    if error is not None:
                        raise error
                    yield futures[future], value
                del futures[future]
                future.release()
        finally:
            for each in futures:
                each.release()


def run_tile(call: bytes) -> tuple[Any, Exception | None]:
    folder, token, memory, function, arguments = pickle.loads(call)
    try:
        with reserve(get_worker(), memory):
            if not lock.is_held(folder, token):
                raise AbandonedError
            return function(*arguments), None
    except Exception as error:
        try:
            return None, pickle.loads(pickle.dumps(error))
        except Exception:  # a task whose outcome Dask cannot pickle never ends
            return None, RuntimeError(describe_error(error))


@contextmanager
def claimed_tile(task: Task, tile: int) -> Iterator[StorageBackend]:
    """On a worker: the folder through which to write a tile's part of a picture."""
    worker = get_worker()
    key = str(worker.get_current_task())
    with claim(task, f"tile-{tile}", lambda: is_assigned(worker, key)) as folder:
        yield folder

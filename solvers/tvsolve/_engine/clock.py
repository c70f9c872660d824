"""A per-thread clock that excludes compilation time, so that solves can be compared."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Iterator


class _Clock(threading.local):
    depth = 0
    lost = 0.0

    def now(self) -> float:
        return time.perf_counter() - self.lost

    def stop(self) -> None:
        self.depth += 1
        if self.depth == 1:
            self.stopped = time.perf_counter()

    def resume(self) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.lost += time.perf_counter() - self.stopped

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        self.stop()
        try:
            yield
        finally:
            self.resume()


clock = _Clock()

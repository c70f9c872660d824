"""Shares the rows of an image among threads."""

from __future__ import annotations

import functools
import itertools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_PIXELS_A_THREAD = 100_000  # below this, waking a thread costs more than it saves
_PIXELS_A_BAND = 1_000_000  # beyond this, more bands let a fast core take over from a slow one


def cut_rows(size: Sequence[int], threads: int, least_rows: int = 1) -> list[tuple[int, int]]:
    """Split the first axis of `size` into bands for threads, as (start, stop) pairs."""
    height, pixels = size[0], math.prod(size)
    most = min(height // least_rows, pixels // _PIXELS_A_THREAD)
    count = min(threads, most)
    if count < 2:
        return [(0, height)]
    count *= max(1, min(most, pixels // _PIXELS_A_BAND) // count)
    return list(itertools.pairwise(height * k // count for k in range(count + 1)))


def run_all(function: Callable[[Job], Outcome], jobs: Sequence[Job], threads: int) -> list[Outcome]:
    if len(jobs) < 2:
        return [function(job) for job in jobs]
    return list(_pool(threads, os.getpid()).map(function, jobs))


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A cached thread pool, keyed by process because threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="tvsolve")

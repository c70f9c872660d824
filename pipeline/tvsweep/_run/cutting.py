"""Cutting long chains into segments when workers would otherwise stand idle."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tvsweep._run.job import ChainWork

# A segment starts cold, which costs about as much as a few warm solves.
_SHORTEST_SEGMENT = 4
# A solve at the end of a grid takes about this many times as long as one at its start.
_GROWTH = 4.0


def most_tasks(jobs: Sequence[ChainWork]) -> int:
    """The most workers that these jobs could keep busy."""
    return sum(_most_segments(job) * job.tiles for job in jobs)


def segment_counts(jobs: Sequence[ChainWork], workers: int) -> dict[str, int]:
    """Give each spare worker to the chain whose segments are then the longest."""
    counts = {job.name: 1 for job in jobs}
    for _ in range(workers - len(jobs)):
        candidates = [job for job in jobs if counts[job.name] < _most_segments(job)]
        if not candidates:
            break
        counts[max(candidates, key=lambda job: job.cost / counts[job.name]).name] += 1
    return counts


def cut(lams: Sequence[float], count: int) -> list[tuple[float, ...]]:
    """Contiguous segments of about equal work."""
    work = np.cumsum(np.linspace(1, _GROWTH, len(lams)))
    owner = np.ceil(work / work[-1] * count) if len(lams) else work
    return [tuple(np.asarray(lams)[owner == index].tolist()) for index in np.unique(owner)]


def _most_segments(job: ChainWork) -> int:
    return max(1, job.expected // _SHORTEST_SEGMENT) if job.can_be_cut else 1

"""The work on a chain, and the tasks into which it is cut.

These travel between the driver and the workers. No pixels do: workers read them from the store.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Literal

import numpy as np

import tvsolve
from tvsweep._cluster.plugin_bundle import PluginBundle
from tvsweep._core.errors import AbandonedError, is_disk_full
from tvsweep._core.metadata import ChainMetadata
from tvsweep._core.plan import Chain
from tvsweep._run.trace import lacks_trace
from tvsweep._store import ChainReader, Store

# A segment starts cold, which costs about as much as a few warm solves.
_SHORTEST_SEGMENT = 4
# A solve at the end of a grid takes about this many times as long as one at its start.
_GROWTH = 4.0


def ends_the_run(error: BaseException) -> bool:
    """Whether every other chain would meet this error too."""
    return is_disk_full(error) or isinstance(error, AbandonedError | CancelledError)


@dataclass(frozen=True)
class ChainWork:
    """A chain, and its place in a store."""

    chain: Chain  # with images that cannot be loaded
    store: Store
    name: str
    metadata: ChainMetadata  # as it is when work begins
    arrays: str
    request: str  # a digest of all that was asked, which the store keeps once it is met
    expected: int  # solves that seem to be missing
    memory: int  # the bytes that a task needs
    checksums: bool  # whether to verify stored pictures in full, or by their sizes
    faulty: Sequence[Sequence[float]] | None = None  # as in `Faults.solves`, if it is there

    @property
    def solve_cost(self) -> float:
        return self.chain.image.geometry.size * tvsolve.model_info(self.chain.model).cost

    @property
    def cost(self) -> float:
        return self.solve_cost * self.expected

    @property
    def tiles(self) -> int:
        """The number of tasks that one solve is shared among."""
        spatial, side = self.chain.image.geometry.spatial_shape, self.chain.tile
        return math.prod(math.ceil(size / side) for size in spatial) if side else 1

    @property
    def can_be_cut(self) -> bool:
        """Whether it may be solved in segments: a tolerance, not the start, decides each result."""
        chain = self.chain
        if chain.tile:
            return False
        certified = tvsolve.model_info(chain.model).convex and chain.method == "auto"
        return (
            (certified or chain.revision is not None)
            and chain.max_iter is None
            and not chain.stop_early
            and not chain.trace  # a segment's cold start would show in its curves
        )


@dataclass(frozen=True)
class Task:
    """One call on a worker. The stage `whole` does all that a chain still needs.

    A chain that is cut is `prepare`d, solved in `segment`s side by side, and closed by `whole`.
    """

    job: ChainWork
    bundle: PluginBundle
    stage: Literal["whole", "prepare", "segment"] = "whole"
    lams: tuple[float, ...] = ()  # of a segment
    threads: int = 1
    gpu_workers: tuple[str, ...] = ()  # that may take it; with none, it is for a CPU

    @property
    def gpu(self) -> bool:
        return bool(self.gpu_workers)


@dataclass(frozen=True)
class Outcome:
    solved: int = 0
    error: str | None = None
    missing: tuple[float, ...] = ()  # what `prepare` found
    gpu_fault: tuple[str, str] | None = None  # the worker that gave the task back, and why


def is_direct(chain: Chain) -> bool:
    """Whether it is a filter or a job, which work on the host, and have no tolerance to meet."""
    return chain.revision is not None or tvsolve.model_info(chain.model).is_job


def is_inverse(chain: Chain) -> bool:
    """Whether it solves from measurements. A filter or a job gets their plain reconstruction."""
    return bool(chain.degradation.plain) and not is_direct(chain)


def unsound_solves(stored: ChainReader, job: ChainWork) -> np.ndarray:
    """Whether each stored solve is damaged, or was found at fault by a verification."""
    damaged = stored.damaged_solves(checksums=job.checksums)
    for lam, seconds in job.faulty or ():
        damaged |= (stored.curves["lam"] == lam) & (stored.curves["seconds"] == seconds)
    return damaged


def needs_solving(stored: ChainReader, lams: Sequence[float], job: ChainWork) -> np.ndarray:
    """Whether the store lacks each λ, or holds less there than the job asks for."""
    chain, curves = job.chain, stored.curves
    needed = ~stored.has_pictures if job.arrays == "all" else np.zeros(len(stored), bool)
    if not is_direct(chain):
        # One that ran out of steps would do so again, unless it is now allowed more.
        if chain.max_iter is None:
            has_more = ~np.isnan(stored.max_iters)
        else:
            has_more = (chain.max_iter > curves["iterations"]) & (
                chain.max_iter != stored.max_iters
            )
        can_gain = np.where(curves["converged"], chain.tol < curves["tol"], has_more)
        needed |= can_gain & ~(curves["gap"] <= chain.tol)
        if chain.trace:
            needed |= lacks_trace(stored, chain)
    return np.append(needed, True)[stored.indices(lams)]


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


def cut_lams(lams: Sequence[float], count: int) -> list[tuple[float, ...]]:
    """Contiguous segments of about equal work."""
    work = np.cumsum(np.linspace(1, _GROWTH, len(lams)))
    owner = np.ceil(work / work[-1] * count) if len(lams) else work
    return [tuple(np.asarray(lams)[owner == index].tolist()) for index in np.unique(owner)]


def _most_segments(job: ChainWork) -> int:
    return max(1, job.expected // _SHORTEST_SEGMENT) if job.can_be_cut else 1

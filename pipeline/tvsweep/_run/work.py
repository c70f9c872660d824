"""The work on a chain, and the tasks into which it is cut.

These travel between the driver and the workers. No pixels do: workers read them from the store.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

import tvsolve
from tvsolve._pipeline_api import stored_pictures
from tvsweep._cluster.plugin_bundle import PluginBundle
from tvsweep._core.errors import is_disk_full
from tvsweep._core.plan import Chain
from tvsweep._store.backend import StorageBackend
from tvsweep._store.chain_state import Group
from tvsweep._store.grid import tile_chunk
from tvsweep._store.layout import PACKED, shape_attributes

# Below this tolerance, rounding u to float32 could undo its certificate. It is for an image whose
# values are about as large as its contrast; an offset coarsens the rounding in proportion.
_SINGLE_TOL = 1e-6
_SHOWN_REVISION = 8  # characters

# A segment starts cold, which costs about as much as a few warm solves.
_SHORTEST_SEGMENT = 4
# A solve at the end of a grid takes about this many times as long as one at its start.
_GROWTH = 4.0


class AbandonedError(Exception):
    """The run that sent this task no longer holds the store."""


def ends_the_run(error: BaseException) -> bool:
    """Whether every other chain would meet this error too."""
    return is_disk_full(error) or isinstance(error, AbandonedError | CancelledError)


@dataclass(frozen=True)
class ChainWork:
    """A chain, and its place in a store."""

    chain: Chain  # with images that cannot be loaded
    folder: StorageBackend
    name: str
    source: str  # the group of the image as given
    input: str  # the group of the image after degradation
    reference: str | None  # the group of the user's clean image
    tv_weight: str | None  # the group of the weight of TV
    metrics: Mapping[str, Mapping[str, str]]  # the user's: `better` and `revision`, by name
    arrays: str
    packed: bool  # whether the chain is to be packed, if it has to be created
    request: str  # a digest of all that was asked, which the store keeps once it is met
    expected: int  # solves that seem to be missing
    memory: int  # the bytes that a task needs
    checksums: bool  # whether to verify stored pictures in full, or by their sizes

    @property
    def input_groups(self) -> set[str]:
        return {name for name in (self.source, self.input, self.reference, self.tv_weight) if name}

    @property
    def solve_cost(self) -> float:
        return math.prod(self.chain.image.shape) * tvsolve.model_info(self.chain.model).cost

    @property
    def cost(self) -> float:
        return self.solve_cost * self.expected

    @property
    def tiles(self) -> int:
        """The tasks that one solve is shared among."""
        image, side = self.chain.image, self.chain.tile
        spatial = image.shape[: len(image.axes.removesuffix("c"))]
        return math.prod(math.ceil(size / side) for size in spatial) if side else 1

    @property
    def can_be_cut(self) -> bool:
        """Only where a tolerance, not the starting point, decides each result."""
        chain = self.chain
        if chain.tile:
            return False
        certified = tvsolve.model_info(chain.model).convex and chain.method == "auto"
        return (certified or is_filter(chain)) and chain.max_iter is None and not chain.stop_early

    def attributes(self) -> dict[str, Any]:
        """The attributes of the chain's group when work on it begins."""
        chain = self.chain
        pictures = stored_pictures(chain.model, chain.params)
        scalars = {k: v for k, v in chain.params.items() if isinstance(v, str | int | float)}
        units = chain.image.units
        needs_double = chain.tol < _SINGLE_TOL * (1 + abs(units.offset) / units.scale)
        # An edited filter then shows as a variant of its own, in every table.
        edition = {"model.revision": chain.revision[:_SHOWN_REVISION]} if chain.revision else {}
        image = chain.image
        return (
            scalars
            | ({"chunks": tile_chunk(image.shape, image.axes, chain.tile)} if chain.tile else {})
            | self.optional_attributes()
            | ({"format_version": PACKED} if self.packed else {})
            | {
                "image": chain.image.name,
                "model": chain.model,
                "method": chain.method,
                "params": dict(chain.params),
                "step": chain.step,
                "degrade": chain.degradation.name,
                "degrade_params": dict(chain.degradation.params),
                "seed": chain.seed,
                "labels": {**chain.labels, **edition},
                "identity": chain.identity,
                "image_digest": chain.image.digest,
                # Here as well as in `source`, which two files with the same pixels share.
                "provenance": dict(chain.image.provenance),
                **shape_attributes(chain.image.shape, chain.image.axes),
                "source": self.source,
                "input": self.input,
                "dtype": "float64" if needs_double else "float32",
                "pictures": [] if self.arrays == "none" else pictures,
                "state": "unfinished",
                "error": None,
                "traceback": None,
                "selection": None,
                "request": None,
            }
        )

    def optional_attributes(self) -> dict[str, Any]:
        """Those that the chain of a plain picture does without."""
        chain, image = self.chain, self.chain.image
        attrs = {
            "spacing": list(image.spacing or ()),
            "position": dict(image.position),
            "missing": image.missing,
            "units": list(image.units) if image.units != tvsolve.Units() else None,
            "typed": dict(chain.typed),
            "bounds": list(chain.bounds or ()),
            "tv_weight": self.tv_weight,
            "revision": chain.revision,
            "reference": self.reference,
            "reference_digest": image.reference,
            "metrics": dict(self.metrics),
        }
        return {key: value for key, value in attrs.items() if value}


@dataclass(frozen=True)
class Task:
    """`whole` does all that a chain still needs.

    A chain that is cut is `prepare`d, solved in `segment`s side by side, and closed by `whole`.
    """

    job: ChainWork
    token: str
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


def is_filter(chain: Chain) -> bool:
    return chain.revision is not None


def is_direct(chain: Chain) -> bool:
    """Whether it is a filter or a job, which work on the host, and have no tolerance to meet."""
    return is_filter(chain) or tvsolve.model_info(chain.model).is_job


def needs_solving(group: Group, lams: Sequence[float], chain: Chain, arrays: str) -> np.ndarray:
    """For each λ, whether the store lacks it, or holds less than is asked for."""
    columns = group.columns
    needed = ~columns["done"]
    if arrays == "all":
        needed |= columns["stored_bytes"] == 0
    if not is_direct(chain):
        # One that ran out of steps would do so again, unless it is now allowed more.
        if chain.max_iter is None:
            has_more = ~np.isnan(columns["max_iter"])
        else:
            has_more = chain.max_iter > columns["iterations"]
            has_more &= chain.max_iter != columns["max_iter"]
        can_gain = np.where(columns["converged"], chain.tol < columns["tol"], has_more)
        needed |= can_gain & ~(columns["gap"] <= chain.tol)
    slots = group.slots_of(lams)
    return (slots < 0) | needed[slots]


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

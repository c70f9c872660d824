"""What travels between the driver and a worker. No pixels do: workers read them from the store."""

from __future__ import annotations

import errno
import math
from dataclasses import dataclass
from typing import Any, Literal

import tvsolve
from tvsweep._plan import Chain
from tvsweep._store.columns import Group
from tvsweep._store.folder import Folder

# Copies of the image that a task holds beside the solver's own: inputs, a start, encoded chunks.
_TASK_COPIES = 8
# Below this tolerance, rounding u to float32 could undo its certificate.
_SINGLE_TOL = 1e-6


class AbandonedError(Exception):
    """The run that sent this task no longer holds the store."""


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def ends_the_run(error: BaseException) -> bool:
    """Whether every other chain would meet this error too."""
    return is_disk_full(error) or isinstance(error, AbandonedError)


@dataclass(frozen=True)
class Job:
    """A chain, and its place in a store."""

    chain: Chain  # with an image that cannot be loaded
    folder: Folder
    name: str
    source: str  # the group of the image as given
    input: str  # the group of the image after degradation
    arrays: str
    request: str  # a digest of all that was asked, which the store keeps once it is met
    expected: int  # solves that seem to be missing
    checksums: bool  # whether to verify stored pictures in full, or by their sizes

    @property
    def solve_cost(self) -> float:
        return math.prod(self.chain.image.shape) * tvsolve.model_info(self.chain.model).cost

    @property
    def cost(self) -> float:
        return self.solve_cost * self.expected

    @property
    def memory(self) -> int:
        copies = tvsolve.model_info(self.chain.model).memory + _TASK_COPIES
        return int(4 * math.prod(self.chain.image.shape) * copies)

    @property
    def can_be_cut(self) -> bool:
        """Only where a tolerance, not the starting point, decides each result."""
        chain = self.chain
        certified = tvsolve.model_info(chain.model).convex and chain.method == "auto"
        return certified and chain.max_iter is None and not chain.stop_early

    def attributes(self) -> dict[str, Any]:
        """The attributes of the chain's group when work on it begins."""
        chain = self.chain
        pictures = ["u"]
        if tvsolve.model_info(chain.model).has_residual(**chain.params):
            pictures.append("v")
        if chain.model == "phi_dual":
            pictures.append("w")
        scalars = {k: v for k, v in chain.params.items() if isinstance(v, str | int | float)}
        return scalars | {
            "image": chain.image.name,
            "model": chain.model,
            "method": chain.method,
            "params": dict(chain.params),
            "step": chain.step,
            "degrade": chain.degradation.name,
            "degrade_params": dict(chain.degradation.params),
            "seed": chain.seed,
            "labels": dict(chain.labels),
            "identity": chain.identity,
            "image_digest": chain.image.digest,
            "shape": list(chain.image.shape),
            "source": self.source,
            "input": self.input,
            "dtype": "float64" if chain.tol < _SINGLE_TOL else "float32",
            "pictures": [] if self.arrays == "none" else pictures,
            "state": "unfinished",
            "error": None,
            "traceback": None,
            "selection": None,
            "request": None,
        }


@dataclass(frozen=True)
class Task:
    """`whole` does all that a chain still needs.

    A chain that is cut is `prepare`d, solved in `segment`s side by side, and closed by `whole`.
    """

    job: Job
    token: str
    stage: Literal["whole", "prepare", "segment"] = "whole"
    lams: tuple[float, ...] = ()  # of a segment
    threads: int = 1
    gpu: bool = False


@dataclass(frozen=True)
class Outcome:
    solved: int = 0
    error: str | None = None
    missing: tuple[float, ...] = ()  # what `prepare` found


def needs_solving(group: Group, lam: float, chain: Chain, arrays: str) -> bool:
    """Whether the store lacks this λ, or holds less than is asked for."""
    slot = group.slot_of(lam)
    if slot is None or not group.columns["done"][slot]:
        return True
    row = {name: values[slot] for name, values in group.columns.items()}
    if arrays == "all" and not row["stored_bytes"]:
        return True
    if row["gap"] <= chain.tol:
        return False
    if row["converged"]:
        return bool(chain.tol < row["tol"])
    # It ran out of steps, and would again unless it is now allowed more.
    if chain.max_iter is None:
        return not math.isnan(row["max_iter"])
    return bool(chain.max_iter > row["iterations"] and chain.max_iter != row["max_iter"])

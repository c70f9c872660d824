"""Solves a job's plan: in this process if it is one small file, and otherwise as a sweep."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import tvsolve
from tvsweep._core.plan import Chain, Plan
from tvsweep._core.regions import Sliceable
from tvsweep._core.values import Keywords
from tvsweep._planning.single import solve_threads

# Values times their model's cost: so much is done in about the time that a sweep takes to start.
_MOST_DIRECT_WORK = 6e7

if TYPE_CHECKING:
    from tvsweep._store import ChainReader


@dataclass(frozen=True)
class Solved:
    """One page of a file, whose pictures are read when they are wanted."""

    chain: Chain
    picture: Callable[[str], Sliceable]  # "f" or "u"
    recipe: str = ""
    error: str | None = None
    converged: bool = True


def is_small(plan: Plan) -> bool:
    """Whether it is one file, with one page or with little work, which a sweep would only slow."""
    is_one_file = len({chain.image.provenance["source"] for chain in plan.chains}) == 1
    values = sum(chain.image.geometry.size for chain in plan.chains)
    work = values * tvsolve.model_info(plan.chains[0].model).cost
    return is_one_file and (len(plan.chains) == 1 or work <= _MOST_DIRECT_WORK)


def solve_here(plan: Plan) -> Iterator[Solved]:
    for chain in plan.chains:
        f, geometry = chain.image.load().pixels, chain.image.geometry
        options: Keywords = geometry.keywords() | {
            "threads": solve_threads(geometry),
            **chain.params,
        }
        try:
            with warnings.catch_warnings(action="ignore"):  # as on a worker: the recipe has them
                result = tvsolve.decompose(f, chain.model, chain.lams[0], **options)
        except (ValueError, ArithmeticError) as error:
            yield Solved(chain, {"f": f}.__getitem__, error=str(error))
        else:
            pictures = {"f": f, "u": result.u}
            yield Solved(chain, pictures.__getitem__, result.recipe, converged=result.converged)


def solve_as_sweep(plan: Plan, folder: Path) -> Iterator[Solved]:
    for chain, (stored, index) in zip(plan.chains, run_single_solves(plan, folder), strict=True):
        if index is None:
            yield Solved(chain, stored.picture, error=stored.metadata.error or "it was not solved")
        else:
            recipe, converged = (
                stored.metadata.recipe(chain.lams[0]),
                stored.curves["converged"][index],
            )
            yield Solved(chain, partial(stored.picture, index=index), recipe, None, bool(converged))


def at_one_lam(chain: Chain, lam: float) -> Chain:
    return replace(chain, lams=(lam,), rule=tvsolve.Rule("none"), refine=0)


def run_single_solves(plan: Plan, folder: Path) -> Iterator[tuple[ChainReader, int | None]]:
    """Run a sweep of one λ a chain, and yield each stored chain with its solve's index, if any."""
    from tvsweep._run.driver import execute
    from tvsweep._run.progress import Progress
    from tvsweep._store import Store

    execute(plan, folder, Progress(quiet=False), report=False, closing=False)
    by_identity = {stored.metadata.identity: stored for stored in Store.open(folder).chains()}
    for chain in plan.chains:
        (index,) = (stored := by_identity[chain.identity]).indices(chain.lams).tolist()
        yield stored, None if index < 0 else index

"""Solves a job's plan: in this process if it is one small file, and otherwise as a sweep."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import tvsolve
from tvsweep._core.plan import Chain, Plan
from tvsweep._core.regions import Sliceable
from tvsweep._planning.single import solve_threads
from tvsweep._planning.solves import InputTraits

# Values times their model's cost: so much is done in about the time that a sweep takes to start.
_MOST_DIRECT_WORK = 6e7


@dataclass(frozen=True)
class Solved:
    """One page of a file, whose pictures are read when they are wanted."""

    chain: Chain
    f: Callable[[], Sliceable]
    u: Callable[[], Sliceable]
    recipe: str = ""
    error: str | None = None
    converged: bool = True


def is_small(plan: Plan) -> bool:
    """Whether it is one file, with one page or with little work, which a sweep would only slow."""
    is_one_file = len({chain.image.provenance["source"] for chain in plan.chains}) == 1
    values = sum(math.prod(chain.image.shape) for chain in plan.chains)
    work = values * tvsolve.model_info(plan.chains[0].model).cost
    return is_one_file and (len(plan.chains) == 1 or work <= _MOST_DIRECT_WORK)


def _held(pixels: Sliceable) -> Sliceable:
    return pixels


def solve_here(plan: Plan) -> Iterator[Solved]:
    for chain in plan.chains:
        f = chain.image.load().pixels
        options = InputTraits.of(chain.image).geometry() or {"axes": chain.image.axes}
        options |= {"threads": solve_threads(f), **chain.params}
        try:
            with warnings.catch_warnings(action="ignore"):  # as on a worker: the recipe has them
                result = tvsolve.decompose(f, chain.model, chain.lams[0], **options)
        except (ValueError, ArithmeticError) as error:
            yield Solved(chain, partial(_held, f), partial(_held, f), error=str(error))
        else:
            f, u = partial(_held, f), partial(_held, result.u)
            yield Solved(chain, f, u, result.recipe, converged=result.converged)


def solve_as_sweep(plan: Plan, folder: Path) -> Iterator[Solved]:
    """Only what the sweep in `folder` lacks is solved."""
    from tvsweep._run.driver import execute
    from tvsweep._run.progress import Progress
    from tvsweep._store import open_store

    execute(plan, folder, Progress(quiet=False), report=False, closing=False)
    by_identity = {stored.attrs["identity"]: stored for stored in open_store(folder).chains()}
    for chain in plan.chains:
        stored = by_identity[chain.identity]
        places = [
            k for k, lam in enumerate(stored.curves["lam"]) if math.isclose(lam, chain.lams[0])
        ]
        f = partial(stored.picture, "f")
        if not places:
            yield Solved(chain, f, f, error=stored.error or "it was not solved")
            continue
        u, converged = (
            partial(stored.picture, "u", places[0]),
            stored.curves["converged"][places[0]],
        )
        yield Solved(chain, f, u, stored.recipe(places[0]) or "", converged=bool(converged))

"""The result of evaluating an iterate."""

from __future__ import annotations

import math
from typing import NamedTuple

from tvsolve._arrays import Array


class Account(NamedTuple):
    """A job's report: its recipe, its step count, and the gap of its last solve, if measured."""

    recipe: str
    steps: int = 0
    gap: float = math.nan
    converged: bool = True


class Score(NamedTuple):
    """A solution, as (C, *space) arrays, with its energy and a bound below the least energy.

    Attributes
    ----------
    energy, u
        The energy, and the cartoon that has it.
    bound
        A proved lower bound on the least energy. It is NaN for a model that is not convex.
    prior_gap
        The prior's share of `energy - bound`, by which step sizes are tuned.
    ku, v, w
        `K u` where K is not the identity, `v` where it is not `f - K u`, and a dual image.
    g_norm
        An upper bound on `‖v‖_G`, where the solve gives one.
    change
        For a model that is not convex, the solver's own measure of what is left to do. Without
        it, the movement of `u` and `v` is held against the tolerance.
    account
        Set by a job, which runs solves of its own.
    """

    energy: float
    u: Array
    bound: float = math.nan
    prior_gap: float = math.nan
    ku: Array | None = None
    v: Array | None = None
    w: Array | None = None
    g_norm: float = math.nan
    change: float | None = None
    account: Account | None = None

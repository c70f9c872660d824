"""The family `prior(∇u) + fidelity(f - u)`, with a fidelity that acts pixel by pixel."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from tvsolve._engine.ops import clamp, div, dot, grad, largest, maximum, square, total
from tvsolve._engine.workspace import Workspace
from tvsolve._methods.primal_dual import PrimalDual
from tvsolve._methods.solver import Parts, Score, Solver
from tvsolve._models.base import Model
from tvsolve._problem import Problem
from tvsolve._terms import Fidelity, TotalVariation


def _certify(s: Any) -> Any:
    f, gradient = s.given, grad(s.u)
    p, d = s.shrink * s.p, s.shrink * div(s.p)
    prior, dual_prior = s.prior.value(gradient), s.prior.conjugate(p)
    limit = s.fit.slope_limit(s.dual_lam)
    if limit is None:
        charge = s.fit.conjugate(-d, s.dual_lam)
    else:
        # A minimiser stays between the least and the greatest value of f. So what d has beyond
        # the limit costs at most that much, times the distance to the end of this range.
        allowed = clamp(d, limit)
        excess = d - allowed
        worst = maximum(excess * (s.lowest - f), excess * (s.highest - f))
        charge = s.fit.conjugate(-allowed, s.dual_lam) + dot(worst, 1.0)
    return (
        total(prior + s.fit.penalty(f - s.u, s.dual_lam)),
        total(-dot(f, d) - charge - dual_prior),
        total(prior + dual_prior - dot(p, gradient)),
        largest(square(s.p)),
    )


def within_unit_ball(certify: Callable[[float], list[float]]) -> list[float]:
    """Run `certify(shrink)`, whose last result is max |p|², so that `shrink · p` is feasible."""
    *results, longest = certify(1.0)
    return results if longest <= 1 else certify(1 / math.sqrt(longest))[:-1]


@dataclasses.dataclass(eq=False)
class PointwiseModel(Model):
    """`TV(u) + Σ penalty(f - u)`. Give it a `name` and a `fidelity`, and `register` it.

    Attributes
    ----------
    name, summary, formula, lam_meaning
        Shown by `tvsweep models`.
    grid
        The first and last λ of the default geometric grid, and their number.
    rule
        The default selection rule.
    """

    methods: ClassVar[Mapping[str, type[Solver]]] = {"auto": PrimalDual}
    balance: ClassVar[float] = 2.0

    def fidelity(self) -> Fidelity:
        """The penalty on `v`, made from the model's parameters."""
        raise NotImplementedError

    def _prior(self) -> TotalVariation:
        return TotalVariation()

    def _first_step(self, problem: Problem, lam: float) -> float:
        """The primal step, which should be about as large as what is left to change in u."""
        return 0.5 * problem.slope

    def _install(self, work: Workspace, problem: Problem) -> None:
        """Steps use `inner_lam`, and certificates `dual_lam`: λ, unless a model knows better."""
        lam = work.lam or 1e-30
        work.update(prior=self._prior(), fit=self.fidelity(), inner_lam=lam, dual_lam=lam)
        if work.fit.slope_limit(1.0) is not None:
            xp, f = problem.xp, problem.f
            ends = problem.once("ends", lambda: (float(xp.min(f)), float(xp.max(f))))
            work.update(lowest=ends[0], highest=ends[1])

    def _score(self, work: Workspace, problem: Problem) -> Score:
        """Certify the workspace's `u` and `p`, whichever method made them."""
        return Score(*within_unit_ball(lambda s: work.run(_certify, wide=True, shrink=s)))

    def _parts(self, work: Workspace) -> Parts:
        return Parts(work.u)

"""Chambolle and Pock's primal-dual algorithm, for the models whose terms act pixel by pixel."""

from __future__ import annotations

import math
from typing import Any

from tvsolve._engine.ops import clamp, div, grad
from tvsolve._methods.solver import Parts, Score, Solver

# ‖∇‖² < 8, and the plain algorithm converges for sigma·tau·‖∇‖² < 4/3 (Banert, Upadhyaya and
# Giselsson). Over-relaxed, it needs 1.
_PLAIN_PRODUCT = 1.29 / 8
_RELAXED_PRODUCT = 1 / 8
RELAXATION = 1.85
K0 = 60.0
POW = 1.0


class PointwiseSolver(Solver):
    """A method whose `u` and `p` a `PointwiseModel` scores."""

    def prepare(self) -> None:
        self.model._install(self.work, self.problem)

    def score(self) -> Score:
        return self.model._score(self.work, self.problem)

    def parts(self) -> Parts:
        return self.model._parts(self.work)


def pull_toward_data(s: Any) -> None:
    change = s.pull * (s.f + s.lam * div(s.p) - s.u)
    s.ahead = s.u + s.reach * change
    s.u = s.u + change


def ascend(s: Any) -> None:
    s.p = clamp(s.p + s.sigma * grad(s.ahead), s.unit)


def accelerate(tau: float, lam: float, steps: int) -> tuple[float, dict[str, Any]]:
    """The next `tau`, and each step's scalars, for a fidelity that is 1/lam strongly convex."""
    pull, reach, sigma = [], [], []
    for _ in range(steps):
        theta = 1 / math.sqrt(1 + tau / lam)
        pull.append(tau / (lam + tau))
        tau *= theta
        reach.append(1 + theta)
        sigma.append(_PLAIN_PRODUCT / tau)
    return tau, {"pull": pull, "reach": reach, "sigma": sigma}


class Accelerated(PointwiseSolver):
    """For a quadratic fidelity: the steps shrink so that the error falls as 1/k²."""

    momentum = 0.85
    check_cost = 2
    foresight = 1.08

    def prepare(self) -> None:
        super().prepare()
        # The longer the neighbour took, the more the slow, wide modes matter.
        share = min(max(5 / max(self.tuning.get("steps", 0), 1), 0.1), 0.3)
        self.tau = self.lam * (share if self.warm else 1.0)

    def advance(self, steps: int) -> None:
        self.tau, scalars = accelerate(self.tau, self.lam, steps)
        self.work.run(pull_toward_data, ascend, steps=steps, **scalars)


def _relaxed_descent(s: Any) -> None:
    change = s.f - s.fit.prox(s.f - s.u - s.tau * div(s.p), s.tau, s.inner_weight) - s.u
    s.ahead = s.u + 2 * change
    s.u = s.u + s.relax * change


def relaxed_ascent(s: Any) -> None:
    s.p = s.p + s.relax * (s.prior.ascend(s.p, grad(s.ahead), s.sigma, s.unit) - s.p)


class PrimalDual(PointwiseSolver):
    """Over-relaxed, with a primal step that shrinks as the solve goes on."""

    momentum = 0.5
    check_cost = 8

    def prepare(self) -> None:
        super().prepare()
        self.work.inner_weight = self.model._inner_weight(self.work, self.problem)
        self.first = self.model._first_step(self.problem, self.lam)

    def scalars(self, steps: int) -> dict[str, Any]:
        taus = [self.first / (1 + (self.done + k) / K0) ** POW for k in range(steps)]
        return {
            "tau": taus,
            "sigma": [_RELAXED_PRODUCT / tau for tau in taus],
            # The last step is not relaxed, so that it ends at a feasible point.
            "relax": [RELAXATION] * (steps - 1) + [1.0],
        }

    def advance(self, steps: int) -> None:
        self.work.run(_relaxed_descent, relaxed_ascent, steps=steps, **self.scalars(steps))

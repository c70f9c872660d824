"""Chambolle and Pock's primal-dual algorithm, for the models whose terms act pixel by pixel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from tvsolve._arrays import Array
from tvsolve._engine.ops import clamp, div, grad
from tvsolve._engine.workspace import Workspace
from tvsolve._methods.pyramid import is_nearer, start_coarsely
from tvsolve._methods.solver import Parts, Score, Solver, State
from tvsolve._methods.threshold import find_threshold

# ‖∇‖² < 8, and the plain algorithm converges for sigma·tau·‖∇‖² < 4/3 (Banert, Upadhyaya and
# Giselsson). Over-relaxed, it needs 1.
_PLAIN_PRODUCT = 1.29 / 8
_RELAXED_PRODUCT = 1 / 8
_RELAXATION = 1.9
_LONG_BATCH = 400  # steps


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

    def begin(self, states: Sequence[State], guess: Array | None = None) -> None:
        if (
            states
            and states[-1].lam
            and is_nearer(self.work, self._width, self.lam / states[-1].lam)
        ):
            states, guess = (), None
        super().begin(states, guess)

    @property
    def _width(self) -> float:
        """About that of the regions that λ flattens, in pixels."""
        return self.lam / self.problem.slope

    def begin_cold(self, guess: Array | None) -> None:
        super().begin_cold(guess)
        start_coarsely(self.work, self._width, self._smooth)

    def _smooth(self, work: Workspace, steps: int) -> None:
        _, scalars = accelerate(min(work.lam, 2 * self.problem.contrast), work.lam, steps)
        work.run(pull_toward_data, ascend, steps=steps, **scalars)

    def prepare(self) -> None:
        super().prepare()
        # The longer the neighbour took, the more the slow, wide modes matter.
        share = min(max(5 / max(self.tuning.get("steps", 0), 1), 0.1), 0.3)
        self.tau = min(self.lam * (share if self.warm else 1.0), 2 * self.problem.contrast)

    def advance(self, steps: int) -> None:
        self.tau, scalars = accelerate(self.tau, self.lam, steps)
        self.work.run(pull_toward_data, ascend, steps=steps, **scalars)


def relaxations(steps: int, factor: float = _RELAXATION) -> list[float]:
    """The last step is not over-relaxed, so that it ends at a feasible point."""
    return [factor] * (steps - 1) + [1.0]


def move(s: Any, v: Any) -> None:
    change = s.f - v - s.u
    s.ahead = s.u + 2 * change
    s.u = s.u + s.relax * change


def _descend(s: Any) -> None:
    move(s, s.fit.prox(s.f - s.u - s.tau * div(s.p), s.tau, s.inner_lam))


def _relaxed_ascent(s: Any) -> None:
    s.p = s.p + s.relax * (s.prior.ascend(s.p, grad(s.ahead), s.sigma, s.unit) - s.p)


class PrimalDual(PointwiseSolver):
    """Over-relaxed, with steps that balance the two shares of the gap."""

    momentum = 0.3
    check_cost = 10

    def prepare(self) -> None:
        super().prepare()
        tau = self.model._first_step(self.problem, self.lam)
        self.tuning.setdefault("sigma", _RELAXED_PRODUCT / tau)

    def advance(self, steps: int) -> None:
        sigma = self.tuning["sigma"]
        self.work.update(sigma=sigma, tau=_RELAXED_PRODUCT / sigma)
        self.iterate(relaxations(steps))

    def iterate(self, relax: list[float]) -> None:
        self.work.run(_descend, _relaxed_ascent, steps=len(relax), relax=relax)


def _tethered_descent(s: Any) -> None:
    _descend(s)
    s.u = s.u + s.tether * (s.first_u - s.u)


def _tethered_ascent(s: Any) -> None:
    _relaxed_ascent(s)
    s.p = s.p + s.tether * (s.first_p - s.p)


class TetheredPrimalDual(PrimalDual):
    """For a bound on |v|, inside which nothing holds u: it swings like a wave, and hardly settles.

    So a long batch is Halpern's iteration, whose pull toward the batch's first point damps that.
    """

    def iterate(self, relax: list[float]) -> None:
        work, steps = self.work, len(relax)
        if steps < _LONG_BATCH:
            super().iterate(relax)
            return
        self.check_cost, self.balance = max(_LONG_BATCH, self.done // 5), 0.8
        work.update(first_u=work.copy(work.u), first_p=work.copy(work.p))
        work.update(
            relax=relaxations(steps, 2.0), tether=[1 / k for k in range(2, steps + 1)] + [0]
        )
        work.run(_tethered_descent, _tethered_ascent, steps=steps)


def _propose(s: Any) -> None:
    s.x = s.f - s.u - s.tau * div(s.p)


def _shrink(s: Any) -> None:
    move(s, s.x - clamp(s.x, s.threshold))


class BallPrimalDual(PrimalDual):
    """For a bound on Σ|v|, whose projection is a soft threshold that must be searched for."""

    check_cost = 6

    def iterate(self, relax: list[float]) -> None:
        work, tau = self.work, self.work.tau
        budget = work.inner_lam * self.problem.pixels
        threshold = tau * self.tuning.get("multiplier", 0.0)
        work.run(_propose)
        for factor in relax:
            threshold = find_threshold(work, budget, threshold)
            work.run(_shrink, _relaxed_ascent, _propose, relax=factor, threshold=threshold)
        self.tuning["multiplier"] = work.multiplier = threshold / tau

"""Weiss, Aubert and Blanc-Féraud's projected subgradient method.

Step k has length `step · D/√k`, where D is the diameter of the feasible set. The method has no
point on the other side of the duality gap, so a running mean of its subgradients serves as one.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

from tvsolve._arrays import Array
from tvsolve._engine.ops import TINY, clamp, div, grad, largest, length, rsqrt, square, total, where
from tvsolve._methods.primal_dual import PointwiseSolver
from tvsolve._methods.solver import Parts, Score, Solver, StepRule


class Subgradient(Solver):
    patience = 10_000

    @classmethod
    def step_rule(cls, model: Any) -> StepRule:
        return StepRule(1.0, math.inf)

    def radius(self) -> float:
        return self.lam

    def advance(self, steps: int) -> None:
        diameter = 2 * self.radius() * math.sqrt(self.problem.pixels)
        for k in range(self.done + 1, self.done + steps + 1):
            self.work.share = 3 / (k + 2)  # the mean favours the recent
            norm = math.sqrt(self.measure())
            self.move(self.step * diameter / math.sqrt(k) / norm if norm else 0.0)

    @abstractmethod
    def measure(self) -> float:
        """Find a subgradient, and return its squared norm."""

    @abstractmethod
    def move(self, tau: float) -> None: ...


def _directions(s: Any) -> None:
    gradient = grad(s.u)
    s.direction = gradient * rsqrt(square(gradient) + TINY)
    s.p = s.p + s.share * (s.direction - s.p)


def _curvature(s: Any) -> Any:
    s.d = div(s.direction)
    return (total(square(s.d)),)


def _move_in_box(s: Any) -> None:
    s.u = s.f - clamp(s.f - s.u - s.tau * s.d, s.inner_lam)


class BoxSubgradient(Subgradient, PointwiseSolver):
    def measure(self) -> float:
        return self.work.run(_directions, _curvature)[0]

    def move(self, tau: float) -> None:
        self.work.run(_move_in_box, tau=tau)


def _cartoon_of_flux(s: Any) -> None:
    s.u = s.f - div(s.g)


def _slope_of_curvature(s: Any) -> Any:
    return (total(square(grad(s.d))),)


def _move_flux(s: Any) -> None:
    s.g = clamp(s.g + s.tau * grad(s.d), s.lam)


class FluxSubgradient(Subgradient):
    carried = ("g", "p")

    def begin_cold(self, guess: Array | None) -> None:
        self.work.update(**{name: self.work.zeros((2, *self.problem.shape)) for name in "gp"})

    def measure(self) -> float:
        return self.work.run(_cartoon_of_flux, _directions, _curvature, _slope_of_curvature)[1]

    def move(self, tau: float) -> None:
        self.work.run(_move_flux, tau=tau)

    def score(self) -> Score:
        self.solution, score = self.model.score(self.work, self.problem, self.work.g)
        return score

    def parts(self) -> Parts:
        return self.solution


def _steepest(s: Any) -> Any:
    s.d = div(s.p)
    s.size = length(s.d)
    return (largest(s.size),)


def _count_steepest(s: Any) -> Any:
    return (total(where(s.size > s.nearly, 1.0, 0.0)),)


def _extreme_point(s: Any) -> None:
    """All that v may hold, spent on the pixels where |div p| is greatest."""
    s.extreme = s.f + s.d * where(s.size > s.nearly, s.spend, 0.0)
    s.u = s.u + s.share * (s.extreme - s.u)


def _slope_of_extreme(s: Any) -> Any:
    return (total(square(grad(s.extreme))),)


def _move_dual(s: Any) -> None:
    s.p = clamp(s.p + s.tau * grad(s.extreme), s.unit)


class BallSubgradient(Subgradient, PointwiseSolver):
    """On the dual of `tv_l1_ball`. Each step moves one pixel of u, so it suits tiny images only."""

    def radius(self) -> float:
        return 1 / math.sqrt(self.problem.pixels)

    def measure(self) -> float:
        work = self.work
        (top,) = work.run(_steepest)
        (count,) = work.run(_count_steepest, nearly=top * (1 - 1e-6), multiplier=top)
        spend = self.lam * self.problem.pixels / (count * top) if count else 0.0
        return work.run(_extreme_point, _slope_of_extreme, spend=spend)[0]

    def move(self, tau: float) -> None:
        self.work.run(_move_dual, tau=tau)

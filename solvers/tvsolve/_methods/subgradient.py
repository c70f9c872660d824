"""The projected subgradient method, for the models that bound v."""

from __future__ import annotations

import math
from abc import abstractmethod

from tvsolve._arrays import Array
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import clamp, div, grad, largest, length, rsqrt, square, tiny, total, where
from tvsolve._engine.state import Sums
from tvsolve._methods.iterate import Iterate, iterate_of
from tvsolve._methods.protocols import SupportsFlux
from tvsolve._solver import Arrays, ModelT, Solver, SolverModel, StepRule

_TIE = 1e-6  # pixels this near the steepest share its step


class _Descent(Iterate):
    flux: Array = None  # g, with v = div g
    direction: Array = None  # of ∇u; `divergence` is of that, or of p
    share: float = 0.0  # of the newest subgradient in their running mean
    extreme: Array = None  # the u that minimises the Lagrangian
    steepest: float = 0.0  # the least |div p| at the pixels that it changes
    gain: float = 0.0  # its v, over div p


class Subgradient(Solver[ModelT, _Descent]):
    """The projected subgradient method. For a feasible set of diameter D, step k is

        x ← x - step · D/√k · s/‖s‖, projected on that set, for a subgradient s

    The method has no point on the other side of the duality gap, so a running mean of its
    subgradients serves as one.

    References
    ----------
    Weiss, Aubert and Blanc-Féraud (2006), "Some applications of ℓ∞-constraints in image
    processing", equation 4.24.
    """

    features = frozenset({"volumes"})
    patience = 10_000

    @classmethod
    def step_rule(cls, model: SolverModel) -> StepRule:
        return StepRule(1.0, math.inf)

    def prepare(self, start: Arrays) -> None:
        self.state = iterate_of(_Descent, self, {"u": None, **start})

    def diameter(self) -> float:
        return 2 * self.lam * math.sqrt(self.problem.pixels)

    def advance(self, steps: int) -> None:
        for k in range(self.done + 1, self.done + steps + 1):
            self.state.share = 3 / (k + 2)  # the mean weighs step k by k², so favours the recent
            norm = math.sqrt(self.measure())
            self.state.tau = self.step * self.diameter() / math.sqrt(k) / norm if norm else 0.0
            self.move()

    @abstractmethod
    def measure(self) -> float:
        """Find a subgradient, and return its squared norm."""

    @abstractmethod
    def move(self) -> None: ...


def _directions(s: _Descent) -> None:
    gradient = grad(s.u)
    s.direction = gradient * rsqrt(square(gradient) + tiny(gradient))
    s.p = s.p + s.share * (s.direction - s.p)


def _curvature(s: _Descent) -> Sums:
    s.divergence = div(s.direction)
    return (total(square(s.divergence)),)


def _move_in_box(s: _Descent) -> None:
    s.u = s.f - clamp(s.f - s.u - s.tau * s.divergence, s.lam)


class BoxSubgradient(Subgradient[SolverModel]):
    """The subgradient method on u, for `tv_linf`."""

    def measure(self) -> float:
        return self.work.run(self.state, _directions, _curvature)[0]

    def move(self) -> None:
        self.work.run(self.state, _move_in_box)


def _cartoon_of_flux(s: _Descent) -> None:
    s.u = s.f - div(s.flux)


def _slope_of_curvature(s: _Descent) -> Sums:
    return (total(square(grad(s.divergence))),)


def _move_flux(s: _Descent) -> None:
    s.flux = clamp(s.flux + s.tau * grad(s.divergence), s.lam)


class FluxSubgradient(Subgradient[SupportsFlux]):
    """The subgradient method on the flux g, for `meyer`."""

    carried = ("flux", "p")

    def cold_start(self, guess: Array | None) -> Arrays:
        return {name: self.work.zero_field(self.problem.shape) for name in self.carried}

    def measure(self) -> float:
        stages = _cartoon_of_flux, _directions, _curvature, _slope_of_curvature
        return self.work.run(self.state, *stages)[1]

    def move(self) -> None:
        self.work.run(self.state, _move_flux)

    def score(self) -> Score:
        return self.model.certify_flux(self, self.state.flux, self.state.p)


def _steepest(s: _Descent) -> Sums:
    s.divergence = div(s.p)
    return (largest(length(s.divergence)),)


def _count_steepest(s: _Descent) -> Sums:
    return (total(where(length(s.divergence) > s.steepest, 1.0, 0.0)),)


def _extreme_point(s: _Descent) -> None:
    """Minimise the Lagrangian, by putting all of v on the pixels where |div p| is greatest."""
    s.extreme = s.f + s.divergence * where(length(s.divergence) > s.steepest, s.gain, 0.0)
    s.u = s.u + s.share * (s.extreme - s.u)


def _slope_of_extreme(s: _Descent) -> Sums:
    return (total(square(grad(s.extreme))),)


def _move_dual(s: _Descent) -> None:
    s.p = clamp(s.p + s.tau * grad(s.extreme), s.radius)


class BallSubgradient(Subgradient[SolverModel]):
    """The subgradient method on the dual of `tv_l1_ball`. It moves one pixel a step, so is slow."""

    def diameter(self) -> float:
        return 2.0

    def measure(self) -> float:
        state, work = self.state, self.work
        (top,) = work.run(state, _steepest)
        self.tuning["multiplier"], state.steepest = top, top * (1 - _TIE)
        (count,) = work.run(state, _count_steepest)
        state.gain = self.lam * self.problem.pixels / (count * top) if count else 0.0
        return work.run(state, _extreme_point, _slope_of_extreme)[0]

    def move(self) -> None:
        self.work.run(self.state, _move_dual)

"""Meyer's G-norm, between two proved bounds."""

from __future__ import annotations

import warnings
from typing import Any

from tvsolve import _loop
from tvsolve._arrays import Array, planar
from tvsolve._engine.clock import clock
from tvsolve._engine.ops import clamp, div, dot, grad, length, total
from tvsolve._errors import ConvergenceWarning, number
from tvsolve._methods.primal_dual import relaxations
from tvsolve._methods.solver import Score, Solver
from tvsolve._methods.threshold import find_threshold
from tvsolve._models.base import Model
from tvsolve._models.deblurring import centred, longest
from tvsolve._operators.transforms import Cosine, reciprocal, with_divergence
from tvsolve._problem import Problem


def _propose(s: Any) -> None:
    s.x = s.g + s.tau * grad(s.w)


def _clamp(s: Any) -> None:
    change = clamp(s.x, s.radius) - s.g
    s.x = s.g + 2 * change
    s.g = s.g + s.relax * change


def _violation(s: Any) -> None:
    s.b = div(s.x) - s.f


def _raise_multiplier(s: Any) -> None:
    s.w = s.w + s.relax / s.tau * s.b


def _quotient(s: Any) -> Any:
    return total(-dot(s.given, s.w)), total(length(grad(s.w)))


class _Norm(Model):
    name = "g_norm"


class _LeastFlux(Solver):
    """Minimises max|g| over div g = v. Any image w bounds it from below by ⟨v, w⟩/TV(w)."""

    carried = ("g", "w")
    check_cost = 10
    patience = 50_000

    def begin_cold(self, guess: Array | None) -> None:
        shape = self.problem.shape
        self.work.update(g=self.work.zeros((2, *shape)), w=self.work.zeros(shape))

    def prepare(self) -> None:
        self.cosine = Cosine(self.problem.shape[1:])
        self.poisson = self.work.copy(reciprocal(self.cosine.laplacian))
        self.tuning.setdefault("radius", 0.0)
        self.tuning.setdefault("tau", 2 * self.problem.contrast * self.problem.pixels**0.6)

    def advance(self, steps: int) -> None:
        work, tuning = self.work, self.tuning
        for relax in relaxations(steps):
            work.run(_propose, tau=tuning["tau"], relax=relax)
            tuning["radius"] = find_threshold(work, tuning["tau"], tuning["radius"])
            work.run(_clamp, _violation, radius=tuning["radius"])
            work.run(_raise_multiplier, b=self.cosine.filter(work.b, self.poisson, overwrite=True))

    def score(self) -> Score:
        work = self.work
        upper = longest(work, with_divergence(work, self.cosine, work.g, work.given))
        pairing, variation = work.run(_quotient, wide=True)
        return Score(upper, pairing / variation if variation else 0.0)

    def gap_floor(self) -> float:
        return 0.0


def g_norm_bounds(
    v: Array, *, tol: float = 1e-3, channel_axis: int | None = None
) -> tuple[float, float]:
    """A lower and an upper bound on `‖v‖_G`, within `tol` of each other, relatively.

    `‖v‖_G` is the least `max|g|` of a field with `div g = v`. Only an image of zero mean has one,
    so the mean of each channel is removed first.
    """
    planes, frame = planar(v, channel_axis, "v")
    tol, survey = number("tol", tol, 0, strict=True), Problem(planes, frame)
    if survey.tv == 0:
        return 0.0, 0.0
    exact = survey.workspace("float64").f
    problem = Problem(centred(exact) / survey.contrast, frame)
    solver = _LeastFlux(_Norm(), problem, 1.0, "float32")
    solver.begin([])
    last = _loop.run(solver, tol, None, clock.now())[1][-1]
    if last.gap > tol:
        message = f"the bounds on the G-norm are still {last.gap:.1e} apart: raise tol from {tol:g}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return last.lower_bound * survey.contrast, last.energy * survey.contrast


def g_norm(v: Array, *, tol: float = 1e-3, channel_axis: int | None = None) -> float:
    """Meyer's norm of `v` less its mean: the middle of `g_norm_bounds`.

    Examples
    --------
    >>> import tvsolve
    >>> round(tvsolve.g_norm([[1.0, 1.0, -1.0, -1.0]]), 2)
    2.0
    """
    return sum(g_norm_bounds(v, tol=tol, channel_axis=channel_axis)) / 2

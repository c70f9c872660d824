"""ADMM on z = ∇u and h = g, for the models that write v as div g.

`q` is the multiplier of h = g. Its part of a step is to clamp g to a radius: λ for a bound on
the G-norm, or one found by search where the G-norm is a penalty.
"""

from __future__ import annotations

from typing import Any

from tvsolve._arrays import Array
from tvsolve._engine.ops import clamp, div, grad
from tvsolve._methods.admm import Admm, divergence, relaxed_ascent
from tvsolve._methods.solver import Parts, Score
from tvsolve._methods.threshold import find_threshold
from tvsolve._operators.biharmonic import biharmonic_filter
from tvsolve._operators.transforms import Cosine

_STIFFNESS = 3.5  # the fastest ratio of the two penalties, for texture one pixel wide


def _mismatch(s: Any) -> None:
    s.t = s.q - grad(s.d)


def _right_side(s: Any) -> None:
    s.b = div(s.t) + s.rho * (s.r + s.alpha * s.d) if s.soft else div(s.t)


def _multiplier(s: Any) -> None:
    s.d = s.d - s.b


def _move_flux(s: Any) -> None:
    """`d` holds the multiplier of div g = v. `x` is what will be clamped."""
    change = (grad(s.d) - s.q) * (1 / s.rho)
    s.t = s.g + 2 * change
    s.x = s.t + s.q * (1 / s.rho)
    s.g = s.g + s.relax * change


def _look_ahead(s: Any) -> None:
    s.ahead = s.f - div(s.t)
    if s.soft:
        change = -s.alpha * s.d - s.r
        s.ahead = s.ahead - s.r - 2 * change
        s.r = s.r + s.relax * change


def _clamp_flux(s: Any) -> None:
    inside = clamp(s.x, s.radius)
    s.q = s.q + s.relax * (s.rho * (s.x - inside) - s.q)
    s.x = inside


class FluxAdmm(Admm):
    """u = f - div g - r, where the residual r is there only if the model has an `alpha`."""

    carried = ("g", "q", "p", "r")

    def begin_cold(self, guess: Array | None) -> None:
        work, shape = self.work, self.problem.shape
        work.update(r=work.zeros(shape), **{name: work.zeros((2, *shape)) for name in "gqp"})

    def prepare(self) -> None:
        super().prepare()
        problem, alpha = self.problem, self.model.residual_weight
        self.cosine = problem.once("cosine", lambda: Cosine(problem.shape[1:], problem.threads))
        self.work.update(alpha=alpha, soft=alpha > 0)
        self.budget = self.model.budget(problem, self.lam)
        self.tuning.setdefault("radius", 0.3 * problem.slope * self.lam)
        if self.budget is None:
            self.tuning["radius"] = self.lam

    def factorise(self, sigma: float) -> None:
        width = min(max(self.tuning["radius"] / self.problem.slope, 0.03), 300)  # of the texture
        self.rounding = 4 + 6 * width**1.5  # fitted to where the gap stalls in float32
        self.work.rho = rho = sigma / (_STIFFNESS * width)
        self.filter = biharmonic_filter(self.work, self.cosine, rho / sigma, self.work.alpha * rho)

    def iterate(self) -> None:
        work = self.work
        work.run(divergence, _mismatch, _right_side)
        work.b = self.filter(work.b)
        work.run(_multiplier, _move_flux, _look_ahead, relaxed_ascent)
        if self.budget is not None:
            budget = self.budget / self.work.rho
            self.tuning["radius"] = find_threshold(self.work, budget, self.tuning["radius"])
        self.work.run(_clamp_flux, radius=self.tuning["radius"])

    def score(self) -> Score:
        self.solution, score = self.model.score(self.work, self.problem, self.work.x)
        return score

    def parts(self) -> Parts:
        return self.solution

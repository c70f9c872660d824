"""The papers' fixed-step methods: Chambolle's projection, and projected gradients."""

from __future__ import annotations

from typing import Any, ClassVar

from tvsolve._arrays import Array
from tvsolve._engine.ops import TINY, clamp, div, grad, length, power, rsqrt, square
from tvsolve._engine.trace import Stage
from tvsolve._methods.primal_dual import PointwiseSolver
from tvsolve._methods.solver import Score, Solver, StepRule

PATIENCE = 20_000
_LONGEST_DIVERGENCE = 2 + 2**0.5


def primal_of_dual(s: Any) -> None:
    s.u = s.f + s.lam * div(s.p)


def chambolle_step(s: Any) -> None:
    push = s.sigma * grad(s.u)
    s.p = (s.p + push) / (1 + length(push))


def _projected_step(s: Any) -> None:
    s.p = clamp(s.p + s.sigma * grad(s.u), s.unit)


def chambolle_rule(norm: float = 1.0) -> StepRule:
    return StepRule(1 / (8 * norm), 1 / (8 * norm))


def _gradient_rule(norm: float = 1.0) -> StepRule:
    return StepRule(0.248 / norm, 1 / (4 * norm), inclusive=False)


class Chambolle(PointwiseSolver):
    patience = PATIENCE
    ascent: ClassVar[Stage] = chambolle_step

    @classmethod
    def step_rule(cls, model: Any) -> StepRule:
        return chambolle_rule()

    def prepare(self) -> None:
        super().prepare()
        self.work.run(primal_of_dual)

    def advance(self, steps: int) -> None:
        self.work.run(type(self).ascent, primal_of_dual, steps=steps, sigma=self.step / self.lam)


class ProjectedGradient(Chambolle):
    ascent = _projected_step

    @classmethod
    def step_rule(cls, model: Any) -> StepRule:
        return _gradient_rule()


def _divergence(s: Any) -> None:
    s.d = div(s.p)


def _slopes(s: Any) -> None:
    s.t = grad(s.d)


def _subtract_laplacian(s: Any) -> None:
    s.u = s.f - s.lam * div(s.t)


def _add_filtered(s: Any) -> None:
    s.u = s.f + s.lam * s.d


class HilbertChambolle(Solver):
    """The same iteration with u = f + λS div p."""

    patience = PATIENCE
    check_cost = 10
    ascent: ClassVar[Stage] = chambolle_step

    @classmethod
    def step_rule(cls, model: Any) -> StepRule:
        return chambolle_rule(model.norm() or 1.0)

    def advance(self, steps: int) -> None:
        work, ascent = self.work, type(self).ascent
        work.sigma = self.step / self.lam
        if self.model.is_laplacian:
            work.run(_divergence, _slopes, _subtract_laplacian, ascent, steps=steps)
            return
        transform, spectrum = self.model.operator
        symbol: Array = work.copy(spectrum)
        work.run(_divergence)
        for _ in range(steps):
            work.run(_add_filtered, ascent, _divergence, d=transform.filter(work.d, symbol, True))

    def score(self) -> Score:
        return self.model.score(self.work)


class HilbertProjectedGradient(HilbertChambolle):
    ascent = _projected_step

    @classmethod
    def step_rule(cls, model: Any) -> StepRule:
        return _gradient_rule(model.norm() or 1.0)


def _power_primal(s: Any) -> None:
    d = div(s.p)
    s.u = s.f + d * (power(s.lam * length(d), s.fit.q - 1) * rsqrt(square(d) + TINY))


class PowerProjectedGradient(PointwiseSolver):
    """On the dual of `tv_lp`. For p > 2 that is not smooth: no step is proved, and they shrink."""

    patience = PATIENCE

    @classmethod
    def step_rule(cls, model: Any) -> StepRule:
        return _gradient_rule() if model.p <= 2 else StepRule(0.248, 0.0)

    def advance(self, steps: int) -> None:
        q = self.work.fit.q
        curvature = (q - 1) * self.lam ** (q - 1) * _LONGEST_DIVERGENCE ** (q - 2)
        decay = 0.0 if q >= 2 else 0.5
        sigma = [
            self.step / curvature / (1 + k / 10) ** decay
            for k in range(self.done, self.done + steps)
        ]
        self.work.run(_power_primal)
        self.work.run(_projected_step, _power_primal, steps=steps, sigma=sigma)


def _surface_gradient(s: Any) -> None:
    gradient = grad(s.u)
    s.p = gradient * rsqrt(square(gradient) + s.prior.epsilon**2)


def _surface_descent(s: Any) -> None:
    s.u = s.f - clamp(s.f - s.u - s.tau * div(s.p), s.inner_lam)


class SurfaceProjectedGradient(PointwiseSolver):
    """On the primal of `surface_linf`; the step is in units of ε."""

    patience = PATIENCE

    @classmethod
    def step_rule(cls, model: Any) -> StepRule:
        return _gradient_rule()

    def advance(self, steps: int) -> None:
        tau = self.step * self.model.epsilon
        self.work.run(_surface_gradient, _surface_descent, steps=steps, tau=tau)

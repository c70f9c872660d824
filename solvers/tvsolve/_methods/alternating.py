"""The papers' alternating minimisations over u and v. An iteration is one round of both."""

from __future__ import annotations

from typing import Any

from tvsolve._arrays import Array
from tvsolve._engine.ops import clamp, div, grad, length
from tvsolve._methods.dual_ascent import chambolle_rule, chambolle_step
from tvsolve._methods.primal_dual import PointwiseSolver
from tvsolve._methods.solver import Parts, Score, Solver, StepRule

_INNER_STEPS = 5  # of Chambolle's projection, which goes on from where the last round left it
_PATIENCE = 10_000


def _cartoon_of_rest(s: Any) -> None:
    s.u = s.f - s.texture + s.alpha * div(s.p)


def _project_cartoon(solver: Solver) -> None:
    """u = rof(f - v, alpha)."""
    work, alpha = solver.work, solver.model.alpha
    work.run(_cartoon_of_rest, alpha=alpha, sigma=solver.step / alpha)
    work.run(chambolle_step, _cartoon_of_rest, steps=_INNER_STEPS)


def soft_threshold(s: Any) -> None:
    s.texture = s.f - s.u - clamp(s.f - s.u, s.fit.alpha / s.inner_lam)


class AlternatingThreshold(PointwiseSolver):
    patience = _PATIENCE
    check_cost = 2

    @classmethod
    def step_rule(cls, model: Any) -> StepRule:
        return chambolle_rule()

    def advance(self, steps: int) -> None:
        for _ in range(steps):
            self.work.run(soft_threshold)
            _project_cartoon(self)


def _left_over(s: Any) -> None:
    s.texture = div(s.g)
    s.rest = s.f - s.u - s.texture


def _flux_step(s: Any) -> None:
    """Chambolle's step for the field -g/λ."""
    push = s.step * grad(s.rest)
    s.g = s.lam * (s.g - push) / (s.lam + length(push) + 1e-30)


class AlternatingProjection(Solver):
    """v is the projection of f - u on the ball of the G-norm."""

    carried = ("u", "p", "g")
    patience = _PATIENCE
    check_cost = 2

    @classmethod
    def step_rule(cls, model: Any) -> StepRule:
        return chambolle_rule()

    def begin_cold(self, guess: Array | None) -> None:
        work, shape = self.work, self.problem.shape
        work.update(p=work.zeros((2, *shape)), g=work.zeros((2, *shape)))
        work.u = work.zeros(shape) if guess is None else work.copy(guess)

    def advance(self, steps: int) -> None:
        for _ in range(steps):
            self.work.run(_left_over, step=self.step)
            self.work.run(_flux_step, _left_over, steps=_INNER_STEPS)
            _project_cartoon(self)

    def score(self) -> Score:
        self.solution, score = self.model.score(self.work, self.problem, self.work.g, keep_u=True)
        return score

    def parts(self) -> Parts:
        return self.solution

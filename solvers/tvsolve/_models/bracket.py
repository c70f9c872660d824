"""Lower and upper bounds on the G-norm of an image, refined on demand."""

from __future__ import annotations

from tvsolve import _loop
from tvsolve._certificates.fields import centred
from tvsolve._engine.clock import clock
from tvsolve._methods.least_flux import LeastFlux
from tvsolve._models.base import Model
from tvsolve._problem import Problem
from tvsolve._solver import Solver

_TOLERANCES = (0.1, 0.02, 0.004, 0.001)  # tried in turn, until the bounds are on one side of λ


class _Norm(Model):
    name = "g_norm"


class Bracket:
    """Bounds on the G-norm of an image less its mean, which can be narrowed."""

    def __init__(self, problem: Problem) -> None:
        self.scale = problem.spread
        unit = centred(problem.data("float64")) / self.scale
        normalised = Problem(unit, problem.frame, problem.threads)
        self.solver: Solver = LeastFlux(_Norm(), normalised, 1.0, "float32")
        self.solver.begin([])
        self.lower, self.upper, self.tol = 0.0, float("inf"), float("inf")

    def narrow(self, tol: float) -> None:
        if tol < self.tol and self.solver.done < self.solver.patience:
            self.solver, _, checks = _loop.run(self.solver, tol, None, clock.now())
            last = checks[-1]
            self.lower, self.upper = self.scale * last.lower_bound, self.scale * last.energy
            self.tol = last.gap


def is_within(problem: Problem, radius: float) -> bool:
    """Whether ‖f - mean‖_G ≤ radius can be certified."""
    bracket = problem.once("G-norm", lambda: Bracket(problem))
    for tol in _TOLERANCES:
        if bracket.lower <= radius < bracket.upper:
            bracket.narrow(tol)
    return bracket.upper <= radius

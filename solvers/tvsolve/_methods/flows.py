"""Le, Lieu and Vese's explicit flows.

They smooth |∇u| into √(|∇u|² + ε²). Here ε shrinks as 1/√k, so that a flow heads for the
minimiser of the model itself. `step` is in units of the stability limit of a pure diffusion.
"""

from __future__ import annotations

import math
from typing import Any

from tvsolve._engine.ops import behind, div, field, grad, minimum, sqrt, square
from tvsolve._methods.primal_dual import PointwiseSolver
from tvsolve._methods.solver import Solver, StepRule
from tvsolve._potentials import GREY_LEVELS, Potential

_MODIFIED_KNEE = 0.5 / GREY_LEVELS  # the modified flow slows down where |∇u| is below this
_PATIENCE = 20_000


def smoothing(step: float) -> float:
    """ε at a step, as a share of the mean gradient."""
    return 0.5 / math.sqrt(1 + step)


def flux(s: Any) -> None:
    gradient = grad(s.u)
    s.conductivity = s.potential.conductivity(sqrt(square(gradient) + s.epsilon * s.epsilon))
    s.p = s.conductivity * gradient


def conductance(s: Any) -> Any:
    """The sum of the conductivities of the four edges that meet at a pixel."""
    before = behind(field(s.conductivity, s.conductivity))
    return 2 * s.conductivity + before[0, ...] + before[1, ...]


def local_step(s: Any) -> Any:
    """The modified flow takes |∇u| as the harmonic mean over those edges, and so stays stable."""
    return minimum(s.tau, s.local / conductance(s)) if s.modified else s.tau


def _descend(s: Any) -> None:
    pull = s.pull if s.blurred else s.f - s.u
    s.u = s.u + local_step(s) * (div(s.p) + pull * (1 / s.lam))


class Flow(Solver):
    patience = _PATIENCE
    check_cost = 10
    potential = Potential()

    @classmethod
    def step_rule(cls, model: Any) -> StepRule:
        return StepRule(0.2, 0.25)

    def prepare(self) -> None:
        super().prepare()
        problem, model = self.problem, self.model
        self.convolution = None if model.blur is None else model.deblurring(problem).convolution
        self.gain = 1.0 if model.blur is None else float(abs(model.blur).sum())
        self.work.update(potential=self.potential, blurred=model.blur is not None)
        self.work.local = 4 * self.step

    def diffusion_time(self, epsilon: float) -> float:
        """The longest stable step, over `step`."""
        knee = _MODIFIED_KNEE if self.work.modified else 0.0
        return 1 / self.potential.stiffest(max(epsilon, knee))


class GradientDescent(Flow, PointwiseSolver):
    def prepare(self) -> None:
        super().prepare()
        self.work.modified = self.model.modified
        self.ceiling = 100 * (
            self.problem.tv + self.problem.pixels * self.problem.peak**2 / self.lam
        )

    def advance(self, steps: int) -> None:
        work, blur, damping = self.work, self.convolution, self.gain**2 / (8 * self.lam)
        epsilons = [self.problem.slope * smoothing(k) for k in range(self.done, self.done + steps)]
        taus = [self.step / (1 / self.diffusion_time(epsilon) + damping) for epsilon in epsilons]
        if blur is None:
            work.run(flux, _descend, steps=steps, epsilon=epsilons, tau=taus)
            return
        for epsilon, tau in zip(epsilons, taus, strict=True):
            pull = blur.adjoint(work.f - blur(work.u))
            work.run(flux, _descend, epsilon=epsilon, tau=tau, pull=pull)

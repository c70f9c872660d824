"""Le, Lieu and Vese's explicit flows.

They smooth |∇u| into √(|∇u|² + ε²). Here ε shrinks as 1/√k, so that a flow heads for the
minimiser of the model itself. `step` is in units of the stability limit of a pure diffusion.
"""

from __future__ import annotations

import math
from typing import TypeVar

from tvsolve._arrays import Array
from tvsolve._engine.ops import behind, div, grad, minimum, sqrt, square
from tvsolve._engine.state import PerStep
from tvsolve._methods.iterate import Iterate, iterate_of
from tvsolve._methods.protocols import SupportsBlur, SupportsDescent
from tvsolve._solver import Arrays, Solver, StepRule
from tvsolve._terms.potentials import GREY_LEVELS, Potential

_MODIFIED_KNEE = 0.5 / GREY_LEVELS  # the modified flow slows down where |∇u| is below this
UNSTABLE = 100  # times the first energy; bounded fluxes keep an unstable flow finite, but this high


def smoothing(step: float) -> float:
    """The smoothing ε at a step, as a fraction of the mean gradient."""
    return 0.5 / math.sqrt(1 + step)


class Diffusion(Iterate):
    potential: Potential = Potential()
    epsilon: float = 0.0
    conductivity: Array = None  # φ'(|∇u|)/|∇u|, so that p is this times ∇u
    local_tau: float | None = None  # in the modified flow: the step, times a pixel's conductance
    spread: Array = None  # with blur: Kᵀ of what drives the flow


def diffusive_flux(s: Diffusion) -> None:
    gradient = grad(s.u)
    s.conductivity = s.potential.conductivity(sqrt(square(gradient) + s.epsilon * s.epsilon))
    s.p = s.conductivity * gradient


def conductance(s: Diffusion) -> Array:
    """The sum of the conductivities of the four edges that meet at a pixel."""
    return 2 * s.conductivity + behind(s.conductivity, 0) + behind(s.conductivity, 1)


def local_step(s: Diffusion) -> Array:
    """The time step at each pixel, which the modified flow limits by the conductance."""
    return s.tau if s.local_tau is None else minimum(s.tau, s.local_tau / conductance(s))


def _descend(s: Diffusion) -> None:
    misfit = s.f - s.u if s.spread is None else s.spread
    s.u = s.u + local_step(s) * (div(s.p) + misfit * (1 / s.lam))


BlurModelT = TypeVar("BlurModelT", bound=SupportsBlur)
DiffusionT = TypeVar("DiffusionT", bound=Diffusion)


class Flow(Solver[BlurModelT, DiffusionT]):
    features = frozenset({"blur"})
    patience = 20_000
    check_cost = 10

    @classmethod
    def step_rule(cls, model: SupportsBlur) -> StepRule:
        return StepRule(0.2, 0.25)

    def configure(self, modified: bool) -> None:
        model = self.model
        self.convolution = None if model.blur is None else model.blurring(self.problem).convolution
        self.gain = 1.0 if model.blur is None else float(abs(model.blur).sum())
        self.state.local_tau = 4 * self.step if modified else None

    def diffusion_time(self, epsilon: float) -> float:
        """The stability limit of the diffusion's time step, which `step` multiplies."""
        knee = 0.0 if self.state.local_tau is None else _MODIFIED_KNEE
        return 1 / self.state.potential.stiffest(max(epsilon, knee))


class GradientDescent(Flow[SupportsDescent, Diffusion]):
    """Gradient descent on `rof`. Each step is

        u ← u + τ (div(∇u / √(|∇u|² + ε²)) + Kᵀ(f - Ku)/λ)

    References
    ----------
    Le, Lieu and Vese (2005), "(Φ, Φ*) image decomposition models and minimization
    algorithms", equations 17 and 18.
    """

    def prepare(self, start: Arrays) -> None:
        self.state, problem = iterate_of(Diffusion, self, start), self.problem
        self.configure(self.model.modified)
        self.ceiling = UNSTABLE * (problem.tv + problem.pixels * problem.peak**2 / self.lam)

    def advance(self, steps: int) -> None:
        state, blur, damping = self.state, self.convolution, self.gain**2 / (8 * self.lam)
        epsilons = [self.problem.slope * smoothing(k) for k in range(self.done, self.done + steps)]
        taus = [self.step / (1 / self.diffusion_time(epsilon) + damping) for epsilon in epsilons]
        if blur is None:
            state.epsilon, state.tau = PerStep(epsilons), PerStep(taus)
            self.work.run(state, diffusive_flux, _descend, steps=steps)
            return
        for state.epsilon, state.tau in zip(epsilons, taus, strict=True):
            state.spread = blur.adjoint(state.f - blur(state.u))
            self.work.run(state, diffusive_flux, _descend)

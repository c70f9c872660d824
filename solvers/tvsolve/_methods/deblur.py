"""The solver for a prior and a pointwise fidelity with `blur=`."""

from __future__ import annotations

from typing import ClassVar

from tvsolve._arrays import Array
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import clip, div
from tvsolve._methods.admm import ADMM_RELAXATION
from tvsolve._methods.iterate import (
    Iterate,
    Splitting,
    iterate_of,
    relaxations,
    where_known,
)
from tvsolve._operators.transforms import reciprocal
from tvsolve._problem import Problem
from tvsolve._solver import Arrays
from tvsolve._terms.fidelities import Quadratic

# Steps are fixed multiples of the image's mean gradient: once a certificate has reconciled an
# iterate, the shares of its gap say nothing about them.
_PENALTY = 0.7  # σ, times the mean gradient
_BOUND_PENALTY = 1.0  # of the bounds, over the geometric mean of σ and the fidelity's curvature
_GRADIENT_RELAXATION = 1.45  # a bound in the place of KᵀK makes a gradient step, which allows 1.5
CHECK_COSTS = {True: 30, False: 100}  # by whether the DCT diagonalises the certificate's system


class Deblurring(Iterate):
    force: Array = None  # y, the fidelity's multiplier; None where it is simply (Ku - f)/λ
    reaction: Array = None  # m, the multiplier of the bounds, if there are any
    force_sigma: float = 0.0
    reaction_sigma: float = 0.0
    spread_force: Array = None  # Kᵀy, times `force_scale`
    force_scale: float = 1.0
    shift: Array = None  # the residual of u's equation, and then its step
    blurred: Array = None  # K u_bar


def _residual(s: Deblurring) -> None:
    residual = div(s.p) - s.force_scale * s.spread_force
    s.shift = residual if s.reaction is None else residual - s.reaction


def _shift(s: Deblurring) -> None:
    s.u_bar = s.u + 2 * s.shift
    s.u = s.u + s.relaxation * s.shift
    if s.reaction is not None:
        free = s.u_bar + s.reaction * (1 / s.reaction_sigma)
        target = s.reaction_sigma * (free - clip(free, s.low, s.high))
        s.reaction = target + (s.relaxation - 1) * (target - s.reaction)


def _raise_force(s: Deblurring) -> None:
    free = s.f - s.blurred - s.force * (1 / s.force_sigma)
    v = s.fidelity.given(s.f).prox(free, 1 / s.force_sigma, s.lam)
    target = where_known(s, s.force_sigma * (v - free), 0.0)
    s.force = target + (s.relaxation - 1) * (target - s.force)


class DeblurAdmm(Splitting):
    """ADMM on z = ∇u, and on Ku and u too where a multiplier y or m is needed. A step is

        û = u + (σ∇ᵀ∇ + σ_y KᵀK + σ_m)⁻¹ (div p - Kᵀy - m),   ū = 2û - u
        p̂, ŷ, m̂ = the proxes of the conjugates at p + σ∇ū, y + σ_y Kū and m + σ_m ū

    followed by over-relaxation. A quadratic fidelity on all pixels needs no y of its own: it is
    (Ku - f)/λ. One DCT solves the system. Where it does not diagonalise KᵀK, a bound stands in.

    References
    ----------
    Setzer, Steidl and Teuber (2010), "Deblurring Poissonian images by split Bregman techniques".
    """

    state: Deblurring
    variables: ClassVar[type[Deblurring]] = Deblurring
    features = frozenset({"volumes", "missing", "tv_weight", "bounds", "blur"})
    extrapolation = 0.5
    patience = 50_000

    def __init__(
        self, model: object, problem: Problem, lam: float, dtype: str, step: float | None = None
    ) -> None:
        super().__init__(model, problem, lam, dtype, step)
        self.blur = self.model.blurring(problem)
        plain = problem.known is None and isinstance(self.model.fidelity(), Quadratic)
        self.multipliers = ("force",) * (not plain) + ("reaction",) * (
            problem.bounds != (None, None)
        )
        self.carried += self.multipliers
        self.check_cost = CHECK_COSTS[plain and self.blur.convolution.symmetric]

    def cold_start(self, guess: Array | None) -> Arrays:
        start = super().cold_start(self.f / self.blur.convolution.gain if guess is None else guess)
        return start | {name: self.work.zeros(self.f.shape) for name in self.multipliers}

    def prepare(self, start: Arrays) -> None:
        self.state = state = iterate_of(self.variables, self, start)
        curvature = self.model.curvature(self.problem, self.lam)
        self.set_steps(_PENALTY * self.blur.convolution.gain / self.problem.slope)
        if state.force is None:
            state.force_sigma = state.force_scale = curvature
        else:
            state.force_sigma = self.model.force_penalty * curvature
        if state.reaction is not None:
            state.reaction_sigma = _BOUND_PENALTY * (state.sigma * curvature) ** 0.5
        system = state.sigma / self.image_share * self.blur.cosine.laplacian + state.reaction_sigma
        self.inverse = self.work.copy(
            reciprocal(system + state.force_sigma * self.blur.normal_bound)
        )

    def advance(self, steps: int) -> None:
        state, work, kernel = self.state, self.work, self.blur.convolution
        exact = kernel.symmetric or state.force is not None
        factor = ADMM_RELAXATION if exact else _GRADIENT_RELAXATION
        for state.relaxation in relaxations(steps, factor).values:
            force = kernel(state.u) - state.f if state.force is None else state.force
            state.spread_force = kernel.adjoint(force)
            work.run(state, _residual)
            state.shift = self.blur.cosine.filter(state.shift, self.inverse, overwrite=True)
            work.run(state, _shift, *self.prior_stages)
            if state.force is not None:
                state.blurred = kernel(state.u_bar)
                work.run(state, _raise_force)

    def score(self) -> Score:
        state = self.state
        return self.model.certify(self, state.u, state.p, state.force, state.reaction)

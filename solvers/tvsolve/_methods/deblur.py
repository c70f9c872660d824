"""The solver for a prior and a pointwise fidelity with `blur=`."""

from __future__ import annotations

from tvsolve._arrays import Array
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import clip, div
from tvsolve._engine.state import State
from tvsolve._methods.admm import ADMM_RELAXATION
from tvsolve._methods.extremes import grown_slope
from tvsolve._methods.iterate import Iterate, Splitting, iterate_of, relaxations, where_known
from tvsolve._methods.protocols import SupportsDeblurring
from tvsolve._operators.transforms import reciprocal
from tvsolve._problem import Problem
from tvsolve._solver import Arrays
from tvsolve._terms.fidelities import Quadratic

# Steps are fixed multiples of the image's mean gradient: once a certificate has reconciled an
# iterate, the shares of its gap say nothing about them.
_PENALTY = 0.7  # σ, times the mean gradient
_BOUND_PENALTY = 1.0  # of the bounds, over the geometric mean of σ and the fidelity's curvature
# Both of those in a volume, where they closed the gap in a third to a half of the steps.
_VOLUME_PENALTIES = (0.35, 0.1)
# Beside missing pixels: the most for y, over that same mean, and the share of the result that then
# stands for the curvature. At a small λ, larger ones took over ten times the steps.
_HOLE_PENALTY, _HOLE_CURVATURE = 0.08, 0.1
CHECK_COSTS = {True: 30, False: 100}  # by whether the DCT diagonalises the certificate's system


class Deblurring(Iterate):
    force: Array = None  # y, the fidelity's multiplier; None where it is simply (Ku - f)/λ
    reaction: Array = None  # m, the multiplier of the bounds, if there are any
    force_sigma: float = 0.0
    reaction_sigma: float = 0.0
    adjoint_force: Array = None  # Kᵀy, where y is carried
    shift: Array = None  # the residual of u's equation, and then its step
    blurred: Array = None  # K u_bar


class _CosineSystem(State):
    """The linear system of the u step, in the DCT domain."""

    inverse: Array  # of the linear system
    hessian: Array = None  # of the fidelity, where the DCT diagonalises it
    gradient: Array = None  # of the fidelity at u
    shift: Array = None
    response: Array = None  # of K, where the convolutions are done in this domain
    u: Array = None
    force: Array = None
    blurred: Array = None
    relaxation: float = 1.0


def _residual(s: Deblurring) -> None:
    s.shift = div(s.p)
    for multiplier in (s.adjoint_force, s.reaction):
        if multiplier is not None:
            s.shift = s.shift - multiplier


def _solve(s: _CosineSystem) -> None:
    if s.response is not None:
        s.shift = s.inverse * (s.shift - s.response * s.force)
        s.blurred = s.response * (s.u + 2 * s.shift)
        s.u = s.u + s.relaxation * s.shift
    elif s.gradient is None:
        s.shift = s.inverse * s.shift
    else:
        s.shift = s.inverse * (s.shift - s.gradient)
        s.gradient = s.gradient + s.relaxation * s.hessian * s.shift


def _shift(s: Deblurring) -> None:
    s.u_bar = s.u + 2 * s.shift
    s.u = s.u + s.relaxation * s.shift
    if s.reaction is not None:
        free = s.u_bar + s.reaction * (1 / s.reaction_sigma)
        target = s.reaction_sigma * (free - clip(free, s.low, s.high))
        s.reaction = target + (s.relaxation - 1) * (target - s.reaction)


def _ascend_force(s: Deblurring) -> None:
    free = s.f - s.blurred - s.force * (1 / s.force_sigma)
    v = s.fidelity.given(s.f).prox(free, 1 / s.force_sigma, s.lam)
    target = where_known(s, s.force_sigma * (v - free), 0.0)
    s.force = target + (s.relaxation - 1) * (target - s.force)


class DeblurAdmm(Splitting[SupportsDeblurring, Deblurring]):
    """ADMM on z = ∇u, and on Ku and u too where a multiplier y or m is needed. A step is

        û = u + (σ∇ᵀ∇ + σ_y KᵀK + σ_m)⁻¹ (div p - Kᵀy - m),   ū = 2û - u
        p̂, ŷ, m̂ = the proxes of the conjugates at p + σ∇ū, y + σ_y Kū and m + σ_m ū

    followed by over-relaxation. One DCT solves the system. Where it does not diagonalise KᵀK, a
    bound stands in. That holds back what K hardly sees, near the edges, unless σ_y is well below
    the fidelity's curvature. With a symmetric kernel and a quadratic fidelity on all pixels, y is
    simply (Ku - f)/λ, and the coefficients of Kᵀy follow u without a convolution. Where y is
    carried, a large symmetric kernel is applied to the coefficients, in four DCTs a step.

    References
    ----------
    Setzer, Steidl and Teuber (2010), "Deblurring Poissonian images by split Bregman techniques".
    """

    variables = Deblurring
    features = frozenset({"volumes", "missing", "tv_weight", "bounds", "blur"})
    extrapolation = 0.5
    patience = 50_000

    def __init__(
        self,
        model: SupportsDeblurring,
        problem: Problem,
        lam: float,
        dtype: str,
        step: float | None = None,
    ) -> None:
        super().__init__(model, problem, lam, dtype, step)
        self.blur = self.model.blurring(problem)
        plain = problem.known is None and isinstance(self.model.fidelity(), Quadratic)
        plain &= self.blur.convolution.symmetric
        self.multipliers: tuple[str, ...] = () if plain else ("force",)
        if problem.bounds != (None, None):
            self.multipliers += ("reaction",)
        self.carried += self.multipliers
        self.check_cost = CHECK_COSTS[plain]

    def cold_start(self, guess: Array | None) -> Arrays:
        start = super().cold_start(self.f / self.blur.convolution.gain if guess is None else guess)
        return start | {name: self.work.zeros(self.f.shape) for name in self.multipliers}

    def prepare(self, start: Arrays) -> None:
        self.state = iterate_of(self.variables, self, start)
        self._set_penalties(self.problem.slope)

    def _set_penalties(self, slope: float) -> None:
        self.mean_gradient = slope
        state = self.state
        curvature = self.model.curvature(self.problem, self.lam)
        is_whole_volume = self.problem.grid.ndim == 3 and self.problem.known is None
        penalty, bound_penalty = _PENALTY, _BOUND_PENALTY
        if is_whole_volume and isinstance(state.fidelity, Quadratic):
            penalty, bound_penalty = _VOLUME_PENALTIES
        self.set_steps(penalty * self.blur.convolution.gain / slope)
        state.force_sigma = curvature * (1.0 if state.force is None else self.model.force_penalty)
        if self.problem.known is not None and isinstance(state.fidelity, Quadratic):
            # Both penalties hold u back where nothing is seen, and only the prior can fill it in.
            most = _HOLE_PENALTY * (state.sigma * curvature) ** 0.5
            state.force_sigma = min(state.force_sigma, most)
            curvature = _HOLE_CURVATURE * state.force_sigma
        if state.reaction is not None:
            state.reaction_sigma = bound_penalty * (state.sigma * curvature) ** 0.5
        system = state.sigma / self.image_share * self.blur.cosine.laplacian + state.reaction_sigma
        hessian = state.force_sigma * self.blur.normal_bound
        self.coefficients = _CosineSystem(inverse=self.work.copy(reciprocal(system + hessian)))
        if state.force is None:
            self.coefficients.hessian = self.work.copy(hessian)
        elif (kernel := self.blur.convolution).symmetric and not kernel.direct:
            self.coefficients.response = self.work.copy(kernel.symbol(self.blur.cosine.size))

    def advance(self, steps: int) -> None:
        if self.done and (slope := grown_slope(self, self.mean_gradient)) > self.mean_gradient:
            self._set_penalties(slope)
        state, coefficients, work = self.state, self.coefficients, self.work
        kernel, cosine = self.blur.convolution, self.blur.cosine
        if state.force is None:
            gradient = kernel.adjoint(kernel(state.u) - state.f) * state.force_sigma
            coefficients.gradient = cosine.forward(gradient, overwrite=True)
        if is_diagonal := coefficients.response is not None:
            coefficients.u = cosine.forward(state.u)
        for state.relaxation in relaxations(steps, ADMM_RELAXATION).values:
            if is_diagonal:
                coefficients.force = cosine.forward(state.force)
            elif state.force is not None:
                state.adjoint_force = kernel.adjoint(state.force)
            work.run(state, _residual)
            coefficients.shift = cosine.forward(state.shift, overwrite=True)
            coefficients.relaxation = state.relaxation
            work.run(coefficients, _solve)
            state.shift = cosine.inverse(coefficients.shift, overwrite=True)
            work.run(state, _shift, *self.prior_stages)
            if state.force is not None:
                state.blurred = (
                    cosine.inverse(coefficients.blurred, overwrite=True)
                    if is_diagonal
                    else kernel(state.u_bar)
                )
                work.run(state, _ascend_force)

    def score(self) -> Score:
        state = self.state
        return self.model.certify(self, state.u, state.p, state.force, state.reaction)

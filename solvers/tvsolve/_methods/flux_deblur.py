"""The solver for the G-norm as a penalty, with `blur=`."""

from __future__ import annotations

from tvsolve._arrays import Array
from tvsolve._certificates.fields import reconcile
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import div, grad
from tvsolve._methods.extremes import grown_slope
from tvsolve._methods.flux_admm import FIRST_RADIUS
from tvsolve._methods.iterate import Iterate, iterate_of, relaxations, relaxed_ascent
from tvsolve._methods.least_flux import FluxState, clamp_flux
from tvsolve._methods.primal_dual import RELAXATION
from tvsolve._methods.protocols import SupportsDualNorm
from tvsolve._methods.threshold import Threshold
from tvsolve._operators.transforms import reciprocal
from tvsolve._solver import Arrays, Solver

# The steps of u, over the mean gradient, and of g, over λ times its radius (but for a radius below
# a floor, also over the mean gradient). They were fastest along the default grid.
_STEP, _FLUX_STEP, _LEAST_RADIUS = 0.25, 1 / 6, 0.03
# After these steps a solve circles its solution, and a batch's mean is far nearer.
_AVERAGE_AFTER = 2000
_CHECK_COSTS = {True: 30, False: 100}  # by whether the DCT diagonalises the certificate's system


class _Constrained(Iterate, FluxState):
    flux_tau: float = 0.0
    spread: Array = None  # Kᵀw
    blurred: Array = None  # K u_bar


def _descend(s: _Constrained) -> None:
    change = s.tau * (div(s.p) - s.spread)
    s.u_bar = s.u + 2 * change
    s.u = s.u + s.relaxation * change
    s.flux_bar = s.flux + s.flux_tau * grad(s.multiplier)


def _violation(s: _Constrained) -> None:
    s.violation = s.blurred + div(s.flux_bar) - s.f


def _ascend_multiplier(s: _Constrained) -> None:
    s.multiplier = s.multiplier + s.relaxation * s.violation


class DeblurFlux(Solver[SupportsDualNorm, _Constrained]):
    """The primal-dual algorithm for Ku + div g = f, with a multiplier w. A step is

        û = u + τ(div p - Kᵀw),   ĝ = prox of the G-norm's weight at g + τ_g ∇w
        p̂ = p + σ∇ū, shortened to length 1
        ŵ = w + (2τKKᵀ - τ_g Δ)⁻¹ (Kū + div ḡ - f)

    where a bar extrapolates, followed by over-relaxation. One DCT solves for w.

    References
    ----------
    Pock and Chambolle (2011), "Diagonal preconditioning for first order primal-dual algorithms in
    convex optimization", whose condition on the steps holds for any metric.
    """

    carried = ("u", "p", "flux", "multiplier")
    features = frozenset({"volumes", "blur"})
    extrapolation = 0.5
    patience = 50_000
    rounding = 4.0

    def cold_start(self, guess: Array | None) -> Arrays:
        work, shape = self.work, self.problem.shape
        zeros = {"flux": work.zero_field(shape), "multiplier": work.zeros(shape)}
        return super().cold_start(guess) | zeros

    def prepare(self, start: Arrays) -> None:
        self.state = iterate_of(_Constrained, self, start)
        self.mean_gradient = self.problem.slope
        self.blur = self.model.blurring(self.problem)
        self.check_cost = _CHECK_COSTS[self.blur.convolution.symmetric]
        first_radius = FIRST_RADIUS * self.problem.slope * self.lam
        self.state.flux_radius = self.tuning.get("radius", first_radius)

    def advance(self, steps: int) -> None:
        if self.done:
            self.mean_gradient = grown_slope(self, self.mean_gradient)
        state, work, blur, slope = self.state, self.work, self.blur, self.mean_gradient
        state.tau = _STEP * slope
        state.flux_tau = _FLUX_STEP * self.lam * max(state.flux_radius, _LEAST_RADIUS * slope)
        # p and w share the steps that the stability of u allows, half each.
        state.sigma = 1 / (2 * self.problem.grid.norm_squared * state.tau)
        metric = 2 * state.tau * blur.adjoint_normal_bound + state.flux_tau * blur.cosine.laplacian
        inverse, search = work.copy(reciprocal(metric)), Threshold(work)
        budget = state.flux_tau * self.model.budget(self.problem, self.lam)
        means: Arrays = dict.fromkeys(self.carried if self.done >= _AVERAGE_AFTER else (), 0.0)
        for state.relaxation in relaxations(steps, RELAXATION).values:
            state.spread = blur.convolution.adjoint(state.multiplier)
            work.run(state, _descend)
            state.flux_radius = search(state.flux_bar, budget, state.flux_radius)
            state.blurred = blur.convolution(state.u_bar)
            work.run(state, clamp_flux, _violation, relaxed_ascent)
            state.violation = blur.cosine.filter(state.violation, inverse, overwrite=True)
            work.run(state, _ascend_multiplier)
            means = {name: means[name] + getattr(state, name) / steps for name in means}
        for name, mean in means.items():
            setattr(state, name, work.copy(mean))
        self.tuning["radius"] = state.flux_radius = float(state.flux_radius)

    def score(self) -> Score:
        state = self.state
        pair = state.u, -state.flux, state.flux_radius
        u, flux = reconcile(self.work, self.blur, *pair, adjoint=False, offset=-state.f)
        return self.model.certify_blurred(self, (u, -flux), (state.multiplier, state.p))

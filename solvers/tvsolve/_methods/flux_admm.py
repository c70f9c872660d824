"""ADMM for the models that write v as the divergence of a flux g."""

from __future__ import annotations

import math

from tvsolve._arrays import Array
from tvsolve._certificates.fields import cosine_of
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import clamp, div, grad, square, total
from tvsolve._engine.state import Sums
from tvsolve._methods.admm import Admm
from tvsolve._methods.iterate import Iterate, iterate_of, relaxed_ascent
from tvsolve._methods.threshold import Threshold
from tvsolve._operators.biharmonic import biharmonic_filter
from tvsolve._solver import Arrays

_STIFFNESS = 3.5  # the fastest ratio σ/ρ of the two penalties, for texture one pixel wide
_WIDTHS = (0.03, 300.0)  # of texture, in pixels, between which that ratio follows it
_RESIDUAL_PENALTY = 0.5  # over α: ρ is no larger, as a weak residual keeps q that small
# Where the cartoon nearly vanishes, that ratio is far off. So in a solve of more than these steps,
# ρ moves halfway, at each check, toward this multiple of ‖q‖/‖g‖, which was then the fastest.
_LONG_SOLVE, _BALANCED_PENALTY = 400, 2.5
_LONG_ADAPTATION = (0.4, 1000.0)  # of σ; batches are then long enough for the shares to settle
FIRST_RADIUS = 0.3  # of g, over λ times the mean gradient, where the G-norm is a penalty


class _Fluxes(Iterate):
    flux: Array  # g
    flux_dual: Array  # q, the multiplier of the bound on g
    residual: Array  # f - u - v, or None if the model has none
    alpha: float = 0.0  # the residual's weight
    rho: float = 0.0  # the penalty of the bound on g
    flux_radius: float = 0.0
    multiplier: Array = None  # of div g = v
    correction: Array = None  # the right side of the linear system, then its solution
    flux_bar: Array = None  # g extrapolated; before that, q - ∇ multiplier
    bounded_flux: Array = None  # what is clamped to the radius


def _first_multiplier(s: _Fluxes) -> None:
    s.multiplier = div(s.p)


def _mismatch(s: _Fluxes) -> None:
    s.flux_bar = s.flux_dual - grad(s.multiplier)


def _right_side(s: _Fluxes) -> None:
    s.correction = div(s.flux_bar)
    if s.residual is not None:
        s.correction = s.correction + s.rho * (s.residual + s.alpha * s.multiplier)


def _correct(s: _Fluxes) -> None:
    s.multiplier = s.multiplier - s.correction


def _move_flux(s: _Fluxes) -> None:
    change = (grad(s.multiplier) - s.flux_dual) * (1 / s.rho)
    s.flux_bar = s.flux + 2 * change
    s.bounded_flux = s.flux_bar + s.flux_dual * (1 / s.rho)
    s.flux = s.flux + s.relaxation * change


def _extrapolate(s: _Fluxes) -> None:
    s.u_bar = s.f - div(s.flux_bar)
    if s.residual is not None:
        change = -s.alpha * s.multiplier - s.residual
        s.u_bar = s.u_bar - s.residual - 2 * change
        s.residual = s.residual + s.relaxation * change


def _clamp_flux(s: _Fluxes) -> None:
    inside = clamp(s.bounded_flux, s.flux_radius)
    s.flux_dual = s.flux_dual + s.relaxation * (s.rho * (s.bounded_flux - inside) - s.flux_dual)
    s.bounded_flux = inside


def _sizes(s: _Fluxes) -> Sums:
    return total(square(s.flux_dual)), total(square(s.flux))


class FluxAdmm(Admm):
    """ADMM on z = ∇u and h = g, with u = f - div g - r. The residual r needs an `alpha`.

    With the penalties σ and ρ, the multipliers p and q, and L = -Δ, a step is

        m = div p - L(ρ/σ + L(L + αρ))⁻¹ (div(q - ∇div p) + ρ(r + α div p))
        ĝ = g + (∇m - q)/ρ,   r̂ = -αm
        p̂ = p + σ∇(2û - u), shortened to length 1
        q̂ = ρ(x - h), where h is x = 2ĝ - g + q/ρ shortened to a radius

    followed by over-relaxation. The radius is λ for a bound on the G-norm. Where the G-norm is a
    penalty, each step searches for it.

    References
    ----------
    Eckstein and Bertsekas (1992), "On the Douglas-Rachford splitting method and the proximal point
    algorithm for maximal monotone operators".
    """

    state: _Fluxes
    carried = ("flux", "flux_dual", "p", "residual")
    balanced_rho = 0.0

    def cold_start(self, guess: Array | None) -> Arrays:
        shape = self.problem.shape
        fields = {name: self.work.zero_field(shape) for name in self.carried[:3]}
        return fields | ({"residual": self.work.zeros(shape)} if self.model.has_residual() else {})

    def carried_arrays(self) -> Arrays:
        return {name: x for name, x in super().carried_arrays().items() if x is not None}

    def prepare(self, start: Arrays) -> None:
        self.state = iterate_of(_Fluxes, self, {"u": None, "residual": None, **start})
        self.state.alpha = self.model.residual_weight
        self.search, self.budget = Threshold(self.work), self.model.budget(self.problem, self.lam)
        self.tuning.setdefault("radius", FIRST_RADIUS * self.problem.slope * self.lam)
        if self.budget is None:
            self.tuning["radius"] = self.lam

    def factorise(self, sigma: float) -> None:
        width = min(max(self.tuning["radius"] / self.problem.slope, _WIDTHS[0]), _WIDTHS[1])
        self.rounding = 4 + 6 * width**1.5  # fitted to where the gap stalls in float32
        most = _RESIDUAL_PENALTY / self.state.alpha if self.state.alpha else math.inf
        self.state.rho = rho = self.balanced_rho or min(sigma / (_STIFFNESS * width), most)
        cosine = cosine_of(self.problem)
        self.filter = biharmonic_filter(self.work, cosine, rho / sigma, self.state.alpha * rho)

    def adapt(self, score: Score) -> None:
        super().adapt(score)
        if self.done > _LONG_SOLVE and self.budget is None:
            self.adaptation, self.most_drift = _LONG_ADAPTATION
            dual, primal = self.work.run(self.state, _sizes, wide=True)
            if dual and primal:
                self.balanced_rho = math.sqrt(
                    self.state.rho * _BALANCED_PENALTY * math.sqrt(dual / primal)
                )

    def iterate(self) -> None:
        state, work, tuning = self.state, self.work, self.tuning
        work.run(state, _first_multiplier, _mismatch, _right_side)
        state.correction = self.filter(state.correction)
        work.run(state, _correct, _move_flux, _extrapolate, relaxed_ascent)
        if self.budget is not None:
            budget = self.budget / state.rho
            tuning["radius"] = self.search(state.bounded_flux, budget, tuning["radius"])
        state.flux_radius = tuning["radius"]
        work.run(state, _clamp_flux)

    def score(self) -> Score:
        state = self.state
        return self.model.certify_flux(self, state.bounded_flux, state.p, residual=state.residual)

"""ADMM for the models that write v as the divergence of a flux g."""

from __future__ import annotations

import math
from collections.abc import Sequence

from tvsolve._arrays import Array
from tvsolve._certificates.fields import cosine_of
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import div, grad, square, total
from tvsolve._engine.state import Sums
from tvsolve._methods.admm import ADMM_RELAXATION, Admm
from tvsolve._methods.iterate import Iterate, iterate_of, relaxations, store_divergence
from tvsolve._methods.protocols import SupportsFlux
from tvsolve._methods.threshold import Threshold
from tvsolve._operators.biharmonic import biharmonic_filter
from tvsolve._solver import Arrays, WarmStart
from tvsolve._terms.fidelities import Bounded, Fidelity

_STIFFNESS = 3.5  # the fastest ratio σ/ρ of the two penalties, for texture one pixel wide
_WIDTHS = (0.03, 300.0)  # of texture, in pixels, between which that ratio follows it
_RESIDUAL_PENALTY = 0.5  # over α: ρ is no larger, as a weak residual keeps q that small
# Where the cartoon nearly vanishes, that ratio is far off. So in a solve of more than these steps,
# ρ moves halfway, at each check, toward this multiple of ‖q‖/‖g‖, which was then the fastest.
_LONG_SOLVE, _BALANCED_PENALTY = 400, 2.5
_FAR_OFF = 2.0  # the next solve inherits a ρ that ended up this many times below the usual one
_LONG_ADAPTATION = (0.4, 1000.0)  # of σ; batches are then long enough for the shares to settle
# In a batch of n steps, σ goes from x times its value to 1/x times, with x = (n/8)^0.6 up to 15,
# and ρ the other way, by x^0.8. These were fastest along paths on photographs.
_SHORTEST_SWEEP, _REACH_GROWTH, _MOST_REACH, _RHO_REACH = 8, 0.6, 15.0, 0.8
_LEAST_HOLD, _MOST_LEVELS = 8, 12  # steps at one level, and levels: each needs a factorisation
_LEAST_BATCH = 0.3  # of the steps so far; a shorter sweep does not get to the coarse errors
# One long sweep beats several short ones, so the first aims at the end. On photographs, the steps
# that a solve needs grow as this power of λ. But σ and ρ adapt only at checks, hence the limit.
_STEPS_GROWTH, _LONGEST_FIRST_BATCH = 0.75, 2000
_BALANCE = 0.6  # of the model's, for the shares of the gap at the fine end of a sweep
_ROUNDING, _ROUNDING_GROWTH = 4.0, 3.0  # with the width; fitted to where float32 stalls
FIRST_RADIUS = 0.3  # of g, over λ times the mean gradient, where the G-norm is a penalty


class _Fluxes(Iterate):
    flux: Array  # g
    # q, the multiplier of the bound on g. So that a step touches little memory, it also holds
    # q - ∇div p until the linear system is solved, and then the point that is clamped.
    flux_dual: Array
    residual: Array  # f - u - v, or None if the model has none
    alpha: float = 0.0  # the residual's weight
    rho: float = 0.0  # the penalty of the bound on g
    next_sigma: float = 0.0  # the penalties change halfway through a step
    next_rho: float = 0.0
    flux_term: Fidelity = Bounded()  # h is its prox, with this step and this radius as λ
    flux_step: float = 0.0
    flux_radius: float = 0.0
    correction: Array = None  # the right side of the linear system, its solution, and u's change
    change: Array = None  # of u, on a GPU, where an array of its own saves a launch
    bounded_flux: Array = None  # h


def _cartoon(s: _Fluxes) -> Array:
    return s.f - div(s.flux) if s.residual is None else s.f - div(s.flux) - s.residual


def _first_cartoon(s: _Fluxes) -> None:
    s.u = _cartoon(s)


def _mismatch(s: _Fluxes) -> None:
    s.flux_dual = s.flux_dual - grad(s.divergence)


def _right_side(s: _Fluxes) -> None:
    s.correction = div(s.flux_dual)
    if s.residual is not None:
        s.correction = s.correction + s.next_rho * (s.residual + s.alpha * s.divergence)


def _move_flux(s: _Fluxes) -> None:
    s.flux = s.flux - (grad(s.correction) + s.flux_dual) * (1 / s.rho)
    s.flux_dual = s.flux + (grad(s.divergence) - grad(s.correction)) * (1 / s.next_rho)
    if s.residual is not None:
        s.residual = s.alpha * (s.correction - s.divergence)


def _bounded(s: _Fluxes) -> Array:
    return s.flux_term.prox(s.flux_dual, s.flux_step, s.flux_radius)


def _keep_bounded(s: _Fluxes) -> None:
    s.bounded_flux = _bounded(s)


def _clamp_flux(s: _Fluxes) -> None:
    pull = s.flux - _bounded(s)
    s.flux_dual = grad(s.divergence) - grad(s.correction) + s.relaxation * s.next_rho * pull


def _move_cartoon(s: _Fluxes) -> None:
    u = _cartoon(s)
    setattr(s, "correction" if s.change is None else "change", u - s.u)
    s.u = u


def _ascend(s: _Fluxes) -> None:
    halfway = s.p + s.sigma * grad(s.correction if s.change is None else s.change)
    target = s.prior.ascend(halfway, grad(s.u), s.next_sigma, s.radius)
    s.p = target + (s.relaxation - 1) * (target - halfway)


def _sizes(s: _Fluxes) -> Sums:
    return total(square(s.flux_dual)), total(square(s.flux))


_OPENING = (store_divergence, _mismatch, _right_side)  # what comes before the linear system
_CLOSING = (_clamp_flux, _move_cartoon, _ascend)


class FluxAdmm(Admm[SupportsFlux, _Fluxes]):
    """ADMM on z = ∇u and h = g, with u = f - div g - r. The residual r needs an `alpha`.

    With the penalties σ and ρ, the multipliers p and q, and L = -Δ, a step is

        m = div p - L(ρ/σ + L(L + αρ))⁻¹ (div(q - ∇div p) + ρ(r + α div p))
        ĝ = g + (∇m - q)/ρ,   r̂ = -αm,   p̃ = p + σ∇(û - u)
        p̂ = p̃ + σ∇û, shortened to length 1
        q̂ = ∇m + ρ(ĝ - h), where h is ĝ + ∇m/ρ shortened to a radius

    where p̂ and q̂ are over-relaxed, from p̃ and ∇m. The radius is λ for a bound on the G-norm.
    Where the G-norm is a penalty, each step searches for it.

    The linear system reaches about (σ/ρ)^¼ pixels, and the errors of that size fall fastest. So a
    batch goes from coarse to fine: σ falls and ρ rises. They change after the second line, where
    a change does not disturb the iterate.

    References
    ----------
    Eckstein and Bertsekas (1992), "On the Douglas-Rachford splitting method and the proximal point
    algorithm for maximal monotone operators". Lorenz and Tran-Dinh (2019), "Non-stationary
    Douglas-Rachford and alternating direction method of multipliers: adaptive step-sizes and
    convergence".
    """

    carried = ("flux", "flux_dual", "p", "residual")
    first_check = 1.1
    rho = balanced_rho = 0.0  # in the middle of a sweep, and in a long solve

    def begin(self, starts: Sequence[WarmStart], guess: Array | None = None) -> None:
        super().begin(starts, guess)
        if not (self.warm and self.budget is None and self.lam and starts[-1].lam):
            return
        tuning, growth = self.tuning, self.lam / starts[-1].lam
        if "steps" in tuning:
            tuning["steps"] = min(tuning["steps"] * growth**_STEPS_GROWTH, _LONGEST_FIRST_BATCH)
        rho = tuning.pop("balanced_rho", 0.0) / growth
        if self.done or rho * _FAR_OFF < self.usual_rho():  # `done` when going on in float64
            self.balanced_rho = rho

    def cold_start(self, guess: Array | None) -> Arrays:
        shape = self.problem.shape
        fields = {name: self.work.zero_field(shape) for name in self.carried[:3]}
        return fields | ({"residual": self.work.zeros(shape)} if self.model.has_residual() else {})

    def carried_arrays(self) -> Arrays:
        return {name: x for name, x in super().carried_arrays().items() if x is not None}

    def prepare(self, start: Arrays) -> None:
        self.state = iterate_of(_Fluxes, self, {"u": None, "residual": None, **start})
        self.state.alpha = self.model.residual_weight
        if self.work.gpu:
            self.state.change = self.work.zeros(self.problem.shape)
        self.search, self.budget = Threshold(self.work), self.model.budget(self.problem, self.lam)
        self.tuning.setdefault("radius", FIRST_RADIUS * self.problem.slope * self.lam)
        if self.budget is None:
            self.tuning["radius"] = self.lam
        self.work.run(self.state, _first_cartoon)
        self.balance = _BALANCE * self.model.balance

    def _width(self) -> float:
        return min(max(self.tuning["radius"] / self.problem.slope, _WIDTHS[0]), _WIDTHS[1])

    def usual_rho(self) -> float:
        most = _RESIDUAL_PENALTY / self.state.alpha if self.state.alpha else math.inf
        return min(self.penalty() / (_STIFFNESS * self._width()), most)

    def _penalties(self, steps: int) -> list[tuple[float, float]]:
        """The penalties σ and ρ for each step of a batch."""
        sigma = self.penalty()
        self.rounding = _ROUNDING + _ROUNDING_GROWTH * self._width()
        self.rho = self.balanced_rho or self.usual_rho()
        reach = min((steps / _SHORTEST_SWEEP) ** _REACH_GROWTH, _MOST_REACH)
        levels = min(steps // _LEAST_HOLD, _MOST_LEVELS)
        if levels < 2:
            return [(sigma, self.rho)] * steps
        factors = [reach ** (1 - 2 * (k * levels // steps) / (levels - 1)) for k in range(steps)]
        return [(sigma * factor, self.rho / factor**_RHO_REACH) for factor in factors]

    def shrinkage(self) -> tuple[Fidelity, float, float]:
        """The term whose prox gives h in this step, with the step and the λ of that prox."""
        if self.budget is not None:
            vectors, budget = self.state.flux_dual, self.budget / self.state.next_rho
            self.tuning["radius"] = self.search(vectors, budget, self.tuning["radius"])
        return Bounded(), 0.0, self.tuning["radius"]

    def advance(self, steps: int) -> None:
        state, work, tuning = self.state, self.work, self.tuning
        penalties, cosine = self._penalties(steps), cosine_of(self.problem)
        if not state.rho:
            state.next_sigma, state.next_rho = penalties[0]
        work.run(state, *_OPENING)
        for step, state.relaxation in enumerate(relaxations(steps, ADMM_RELAXATION).values, 1):
            if (state.sigma, state.rho) != (state.next_sigma, state.next_rho):
                state.sigma, state.rho = state.next_sigma, state.next_rho
                ridge, shift = state.rho / state.sigma, state.alpha * state.rho
                self.filter = biharmonic_filter(work, cosine, ridge, shift)
            state.next_sigma, state.next_rho = penalties[step - 1]
            state.correction = self.filter(state.correction)
            stages = [*_CLOSING, *_OPENING] if step < steps else [_keep_bounded, *_CLOSING]
            if self.budget is None:
                stages.insert(0, _move_flux)
            else:
                work.run(state, _move_flux)
            state.flux_term, state.flux_step, state.flux_radius = self.shrinkage()
            work.run(state, *stages)
        tuning["radius"] = float(tuning["radius"])
        self.check_cost = max(Admm.check_cost, int((self.done + steps) * _LEAST_BATCH))

    def adapt(self, score: Score) -> None:
        super().adapt(score)
        if self.done > _LONG_SOLVE and self.budget is None:
            self.adaptation, self.most_drift = _LONG_ADAPTATION
            dual, primal = self.work.run(self.state, _sizes, wide=True)
            if dual and primal:
                self.balanced_rho = self.tuning["balanced_rho"] = math.sqrt(
                    self.rho * _BALANCED_PENALTY * math.sqrt(dual / primal)
                )

    def score(self) -> Score:
        state = self.state
        return self.model.certify_flux(self, state.bounded_flux, state.p, residual=state.residual)

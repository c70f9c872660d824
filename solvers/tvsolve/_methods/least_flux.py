"""The solver for the G-norm of an image."""

from __future__ import annotations

from tvsolve._arrays import Array
from tvsolve._certificates.fields import cosine_of, longest, with_divergence
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import clamp, div, dot, grad, length, total
from tvsolve._engine.state import State, Sums
from tvsolve._methods.iterate import relaxations
from tvsolve._methods.primal_dual import RELAXATION
from tvsolve._methods.threshold import Threshold
from tvsolve._operators.transforms import reciprocal
from tvsolve._solver import Arrays, Solver, SolverModel

# τ is the first, times N to the second, times the geometric mean of the image's spread and its
# G-norm so far. That was fastest on photographs, textures and noise, whose norms differ widely.
_STEP, _STEP_GROWTH = 1.5, 0.6


class FluxState(State):
    f: Array
    flux: Array  # g
    multiplier: Array  # w, of the constraint div g = f, or Ku + div g = f
    tau: float = 0.0
    flux_radius: float = 0.0
    relaxation: float = 1.0
    flux_bar: Array = None  # g before it is clamped, and then extrapolated
    violation: Array = None  # of the constraint, and then the step of w


def _propose(s: FluxState) -> None:
    s.flux_bar = s.flux + s.tau * grad(s.multiplier)


def clamp_flux(s: FluxState) -> None:
    change = clamp(s.flux_bar, s.flux_radius) - s.flux
    s.flux_bar = s.flux + 2 * change
    s.flux = s.flux + s.relaxation * change


def _violation(s: FluxState) -> None:
    s.violation = div(s.flux_bar) - s.f


def _ascend_multiplier(s: FluxState) -> None:
    s.multiplier = s.multiplier + s.relaxation / s.tau * s.violation


def _quotient(s: FluxState) -> Sums:
    return total(-dot(s.f, s.multiplier)), total(length(grad(s.multiplier)))


class LeastFlux(Solver[SolverModel, FluxState]):
    """Minimises max|g| over div g = f, for an f of zero mean, by Douglas-Rachford splitting:

        ĝ = prox of τ·max|g| at g + τ∇w,   ŵ = w + (-τΔ)⁻¹ (div(2ĝ - g) - f)

    Any image w bounds the minimum from below by -⟨f, w⟩/TV(w).

    References
    ----------
    Lions and Mercier (1979), "Splitting algorithms for the sum of two nonlinear operators".
    """

    carried = ("flux", "multiplier")
    check_cost = 10
    patience = 50_000

    def cold_start(self, guess: Array | None) -> Arrays:
        shape = self.problem.shape
        return {"flux": self.work.zero_field(shape), "multiplier": self.work.zeros(shape)}

    def prepare(self, start: Arrays) -> None:
        self.cosine = cosine_of(self.problem)
        self.poisson = self.work.copy(reciprocal(self.cosine.laplacian))
        self.state = FluxState(f=self.f, flux_radius=self.tuning.get("radius", 0.0), **start)

    def advance(self, steps: int) -> None:
        state, work, search = self.state, self.work, Threshold(self.work)
        spread, pixels = self.problem.spread, self.problem.pixels
        state.tau = _STEP * pixels**_STEP_GROWTH * (spread * (state.flux_radius or spread)) ** 0.5
        for state.relaxation in relaxations(steps, RELAXATION).values:
            work.run(state, _propose)
            state.flux_radius = search(state.flux_bar, state.tau, state.flux_radius)
            work.run(state, clamp_flux, _violation)
            state.violation = self.cosine.filter(state.violation, self.poisson, overwrite=True)
            work.run(state, _ascend_multiplier)
        self.tuning["radius"] = state.flux_radius = float(state.flux_radius)

    def score(self) -> Score:
        state, work, f = self.state, self.work, self.problem.f
        upper = longest(work, with_divergence(work, self.cosine, state.flux, f))
        exact = FluxState(f=f, flux=None, multiplier=state.multiplier)
        pairing, variation = work.run(exact, _quotient, wide=True)
        return Score(upper, f, pairing / variation if variation else 0.0)

    def gap_floor(self) -> float:
        return 0.0

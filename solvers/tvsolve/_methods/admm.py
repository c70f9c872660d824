"""ADMM on z = ∇u, whose linear system one transform solves.

It is written as the primal-dual algorithm with the metric σ∇ᵀ∇ on u. The transform then sees only
a residual, which vanishes at the optimum, so its rounding does no harm in float32.
"""

from __future__ import annotations

from tvsolve._arrays import Array
from tvsolve._certificates.score import Score
from tvsolve._engine.state import State
from tvsolve._methods.iterate import (
    Iterate,
    iterate_of,
    relaxations,
    relaxed_ascent,
    store_divergence,
)
from tvsolve._methods.protocols import SupportsHilbert
from tvsolve._solver import Arrays, ModelT, Solver, StateT

ADMM_RELAXATION = 1.85  # it converges below 2, and this was fastest
_FIRST_PENALTY = 2.0  # σ, times the mean gradient of f


class Admm(Solver[ModelT, StateT]):
    """The base of the ADMM solvers, whose penalty σ is tuned to balance the gap's two shares."""

    features = frozenset({"volumes"})
    extrapolation = 0.5
    check_cost = 8
    patience = 50_000

    def penalty(self) -> float:
        return self.tuning.setdefault("sigma", _FIRST_PENALTY / self.problem.slope)


class _Spatial(Iterate):
    shift: Array = None  # u_bar - f


class _Spectral(State):
    potential: Array  # w, with v = -λSw
    lam: float
    spectrum: Array  # of S
    laplacian: Array
    divergence: Array = None  # of p; it is overwritten with the shift
    sigma: float = 0.0
    relaxation: float = 1.0


def _solve(s: _Spectral) -> None:
    change = (s.divergence - s.potential) / (1 + s.sigma * s.lam * s.laplacian * s.spectrum)
    s.divergence = s.lam * s.spectrum * (s.potential + 2 * change)
    s.potential = s.potential + s.relaxation * change


def _extrapolate(s: _Spatial) -> None:
    s.u_bar = s.f + s.shift


class HilbertAdmm(Admm[SupportsHilbert, _Spatial]):
    """ADMM for ⟨v, S⁻¹v⟩, on w with u = f + λSw, so that S is never inverted. A step is

        ŵ = w + (I - σλΔS)⁻¹ (div p - w)
        p̂ = p + σ∇(f + λS(2ŵ - w)), shortened to length 1

    followed by over-relaxation.

    References
    ----------
    Eckstein and Bertsekas (1992), "On the Douglas-Rachford splitting method and the proximal point
    algorithm for maximal monotone operators".
    """

    carried = ("potential", "p")

    def cold_start(self, guess: Array | None) -> Arrays:
        shape, coefficients = self.problem.shape, self.model.operator.spectrum.shape
        potential = self.work.zeros((shape[0], *coefficients))
        return {"potential": potential, "p": self.work.zero_field(shape)}

    def prepare(self, start: Arrays) -> None:
        work, (self.transform, spectrum) = self.work, self.model.operator
        self.state = iterate_of(_Spatial, self, {"u": None, "p": start["p"]})
        self.spectral = _Spectral(
            potential=start["potential"],
            lam=self.lam,
            spectrum=work.copy(spectrum),
            laplacian=work.copy(self.transform.laplacian),
        )
        work.run(self.state, store_divergence)

    def carried_arrays(self) -> Arrays:
        return {"potential": self.spectral.potential, "p": self.state.p}

    def advance(self, steps: int) -> None:
        state, spectral = self.state, self.spectral
        state.sigma = spectral.sigma = self.penalty()
        for state.relaxation in relaxations(steps, ADMM_RELAXATION).values:
            spectral.divergence = self.transform.forward(state.divergence, overwrite=True)
            spectral.relaxation = state.relaxation
            self.work.run(spectral, _solve)
            state.shift = self.transform.inverse(spectral.divergence, overwrite=True)
            self.work.run(state, _extrapolate, relaxed_ascent, store_divergence)

    def score(self) -> Score:
        return self.model.certify(self, None, self.state.p, self.spectral.potential)

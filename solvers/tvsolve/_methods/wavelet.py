"""The solvers for a wavelet prior: the same steps as for ∇u, with W in the place of ∇."""

from __future__ import annotations

from tvsolve._arrays import Array
from tvsolve._engine.ops import clamp
from tvsolve._engine.state import State
from tvsolve._methods.alternating import Split, soft_threshold
from tvsolve._methods.extremes import advance_with_search
from tvsolve._methods.iterate import iterate_of, relax_toward, relaxations
from tvsolve._methods.protocols import SupportsWavelet
from tvsolve._solver import Arrays, Solver

_RELAXATION = 1.4  # as ‖W‖ is exactly 1, a factor near 2 would ring


class _Pixels(Split):
    synthesis: Array = None  # Wᵀp


class _Bands(State):
    p: Array
    weights: Array
    coefficients: Array = None
    sigma: float = 0.0
    relaxation: float = 1.0


def _ascend(s: _Bands) -> None:
    s.p = s.p + s.relaxation * (clamp(s.p + s.sigma * s.coefficients, s.weights) - s.p)


class WaveletSolver(Solver[SupportsWavelet, _Pixels]):
    patience = 50_000

    def cold_start(self, guess: Array | None) -> Arrays:
        rows = self.model.wavelet(self.problem, self.work.dtype).weights.shape
        u = self.work.copy(self.f if guess is None else guess)
        return {"u": u, "p": self.work.zeros((self.problem.shape[0], *rows))}

    def prepare(self, start: Arrays) -> None:
        self.wavelet = self.model.wavelet(self.problem, self.work.dtype)
        self.state = iterate_of(_Pixels, self, start)
        self.bands = _Bands(p=start["p"], weights=self.work.copy(self.wavelet.weights))

    def ascend(self, image: Array, sigma: float) -> None:
        bands = self.bands
        bands.coefficients, bands.sigma = self.wavelet(image), sigma
        bands.relaxation = self.state.relaxation
        self.work.run(bands, _ascend)
        self.state.p = bands.p


def _descend(s: _Pixels) -> None:
    relax_toward(s, s.f - s.fidelity.prox(s.f - s.u + s.tau * s.synthesis, s.tau, s.lam))


class WaveletPrimalDual(WaveletSolver):
    """The steps of `PrimalDual` (Chambolle and Pock, 2011), with W for ∇, and στ = 1."""

    extrapolation = 0.3
    check_cost = 8

    def advance(self, steps: int) -> None:
        advance_with_search(self, self._iterate, steps)

    def _iterate(self, steps: int) -> None:
        state = self.state
        state.tau = 1 / self.tuning.setdefault("sigma", 1 / self.problem.slope)
        for state.relaxation in relaxations(steps, _RELAXATION).values:
            state.synthesis = self.wavelet.adjoint(state.p)
            self.work.run(state, _descend)
            self.ascend(state.u_bar, 1 / state.tau)


def _rest(s: _Pixels) -> None:
    s.u = s.f - s.v - s.alpha * s.synthesis


class WaveletAlternating(WaveletSolver):
    """Soft thresholds of v and of u's details, in turn. A round is

        v ← f - u, shortened by α/λ
        p ← p + W(f - v - αWᵀp)/α, shortened to the weights;   u = f - v - αWᵀp

    The second line is one projected step on the dual. That is exact for an orthonormal basis, and,
    unlike averaging over shifts, converges to the minimiser for the invariant one.

    References
    ----------
    Aujol, Gilboa, Chan and Osher (2006), "Structure-texture image decomposition: modeling,
    algorithms, and parameter selection", section 6.
    """

    patience = 20_000

    def advance(self, steps: int) -> None:
        state = self.state
        state.alpha, state.synthesis = self.model.alpha, self.wavelet.adjoint(state.p)
        for _ in range(steps):
            self.work.run(state, soft_threshold, _rest)
            self.ascend(state.u, 1 / state.alpha)
            state.synthesis = self.wavelet.adjoint(state.p)
            self.work.run(state, _rest)

"""The solvers for a wavelet prior: the same steps as for ∇u, with W in the place of ∇."""

from __future__ import annotations

from typing import Any

from tvsolve._arrays import Array
from tvsolve._engine.ops import clamp
from tvsolve._methods.alternating import soft_threshold
from tvsolve._methods.primal_dual import move, relaxations
from tvsolve._methods.solver import Parts, Score, Solver


def _ascend(s: Any) -> None:
    s.p = s.p + s.relax * (clamp(s.p + s.sigma * s.coefficients, s.unit * s.weights) - s.p)


class WaveletSolver(Solver):
    patience = 50_000

    def begin_cold(self, guess: Array | None) -> None:
        work = self.work
        work.u = work.copy(work.f if guess is None else guess)
        rows = self.model.wavelet(self.problem, work.dtype).weights.shape
        work.p = work.zeros((self.problem.shape[0], *rows))

    def prepare(self) -> None:
        work = self.work
        self.wavelet = self.model.wavelet(self.problem, work.dtype)
        work.update(fit=self.model.fidelity(), inner_lam=self.lam or 1e-30)
        self.bands = work.sibling(p=work.p, weights=work.copy(self.wavelet.weights), unit=work.unit)

    def ascend(self, image: Array, sigma: float, relax: float = 1.0) -> None:
        self.bands.run(_ascend, coefficients=self.wavelet(image), sigma=sigma, relax=relax)
        self.work.p = self.bands.p

    def score(self) -> Score:
        return self.model.score(self.work, self.problem)

    def parts(self) -> Parts:
        return self.model._parts(self.work)


def _descend(s: Any) -> None:
    move(s, s.fit.prox(s.f - s.u + s.tau * s.push, s.tau, s.inner_lam))


class WaveletPrimalDual(WaveletSolver):
    momentum = 0.3
    check_cost = 8

    def prepare(self) -> None:
        super().prepare()
        self.tuning.setdefault("sigma", 1 / self.problem.slope)

    def advance(self, steps: int) -> None:
        work, tau = self.work, 1 / self.tuning["sigma"]
        for relax in relaxations(steps, 1.4):
            work.run(_descend, push=self.wavelet.adjoint(work.p), tau=tau, relax=relax)
            self.ascend(work.ahead, 1 / tau, relax)


def _rest(s: Any) -> None:
    s.u = s.f - s.texture - s.fit.alpha * s.push


class WaveletAlternating(WaveletSolver):
    """Soft thresholds of v and of u's details, in turn.

    The second is written as one projected step on the dual. That is exact for an orthonormal
    basis, and, unlike averaging over shifts, converges to the minimiser for the invariant one.
    """

    patience = 20_000

    def advance(self, steps: int) -> None:
        work = self.work
        work.push = self.wavelet.adjoint(work.p)
        for _ in range(steps):
            work.run(soft_threshold, _rest)
            self.ascend(work.u, 1 / self.model.alpha)
            work.run(_rest, push=self.wavelet.adjoint(work.p))

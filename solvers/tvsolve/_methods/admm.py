"""ADMM on z = ∇u, whose linear system one transform solves.

It is written as the primal-dual algorithm with the metric sigma·∇ᵀ∇ on u. The transform then
sees only a residual, which vanishes at the optimum, so its rounding does no harm in float32.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

from tvsolve._arrays import Array
from tvsolve._engine.ops import clamp, div, grad
from tvsolve._methods.primal_dual import relaxations
from tvsolve._methods.solver import Score, Solver


def divergence(s: Any) -> None:
    s.d = div(s.p)


def relaxed_ascent(s: Any) -> None:
    s.p = s.p + s.relax * (clamp(s.p + s.sigma * grad(s.ahead), s.unit) - s.p)


class Admm(Solver):
    """The dual step `sigma` is ADMM's penalty. It balances the two shares of the gap."""

    momentum = 0.5
    check_cost = 8
    patience = 50_000

    def prepare(self) -> None:
        self.tuning.setdefault("sigma", 2 / self.problem.slope)

    def advance(self, steps: int) -> None:
        self.work.sigma = self.tuning["sigma"]
        self.factorise(self.tuning["sigma"])
        for relax in relaxations(steps, 1.85):
            self.work.relax = relax
            self.iterate()

    @abstractmethod
    def factorise(self, sigma: float) -> None:
        """Work out the symbol of the linear system's inverse."""

    @abstractmethod
    def iterate(self) -> None: ...


def _filter(s: Any) -> None:
    change = (s.d - s.w) / (1 + s.sigma * s.lam * s.laplacian * s.spectrum)
    s.d = s.lam * s.spectrum * (s.w + 2 * change)
    s.w = s.w + s.relax * change


def _look_ahead(s: Any) -> None:
    s.ahead = s.f + s.shift


class HilbertAdmm(Admm):
    """For ⟨v, S⁻¹v⟩. It carries the coefficients of w, with v = -λSw: S is never inverted."""

    carried = ("w", "p")

    def begin_cold(self, guess: Array | None) -> None:
        shape = self.problem.shape
        self.work.p = self.work.zeros((2, *shape))
        self.work.w = self.work.zeros((shape[0], *self.model.operator.spectrum.shape))

    def prepare(self) -> None:
        super().prepare()
        work, operator = self.work, self.model.operator
        self.transform = operator.transform
        self.spectral = work.sibling(
            w=work.w,
            lam=self.lam,
            spectrum=work.copy(operator.spectrum),
            laplacian=work.copy(self.transform.laplacian),
        )
        work.run(divergence)

    def factorise(self, sigma: float) -> None:
        self.spectral.sigma = sigma

    def iterate(self) -> None:
        work, spectral = self.work, self.spectral
        spectral.run(_filter, d=self.transform.forward(work.d, True), relax=work.relax)
        work.update(w=spectral.w, shift=self.transform.inverse(spectral.d, True))
        work.run(_look_ahead, relaxed_ascent, divergence)

    def score(self) -> Score:
        return self.model.score(self.work, self.work.w)

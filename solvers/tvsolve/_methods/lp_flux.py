"""ADMM for a flux that is penalised by its Lᵖ norm."""

from __future__ import annotations

import math
from dataclasses import dataclass

from tvsolve._arrays import Array
from tvsolve._engine.ops import length, power, total
from tvsolve._engine.state import State, Sums
from tvsolve._methods.flux_admm import FluxAdmm
from tvsolve._methods.protocols import SupportsLpFlux
from tvsolve._solver import Arrays
from tvsolve._terms.fidelities import Absolute, Bounded, Fidelity, Power

_CLOSE = 1e-3  # in the logarithm of the norm; one more secant step follows
_MOST_STEPS = 30
_LONGEST_STEP = 3.0  # in that logarithm
# At p = 1 the bound hangs on the steepest pixel of the dual. These factors then halved the steps.
_SPARSE_RHO, _SPARSE_BALANCE = 0.25, 6.0
_VANISHED = 1e-9  # of the image's mean gradient: a flux with a smaller norm is 0


@dataclass(frozen=True)
class _ScaledPower(Power):
    """`t|g/t|ᵖ/p`, with `lam` as t. Where t is the mean Lᵖ norm of g, it has that norm's slope."""

    def prox(self, v: Array, tau: Array, lam: Array) -> Array:
        return lam * super().prox(v * (1 / lam), tau / lam, 1.0)


class _NormSearch(State):
    term: _ScaledPower
    vectors: Array = None
    step: float = 0.0
    norm: float = 0.0


def _relative_norm(s: _NormSearch) -> Sums:
    return (total(power(length(s.term.prox(s.vectors, s.step, s.norm)) * (1 / s.norm), s.term.p)),)


class LpFluxAdmm(FluxAdmm):
    """`FluxAdmm`, in which h is the prox of the Lᵖ norm.

    For p = 1 that is a soft threshold. Otherwise it is the prox of `t|h/t|ᵖ/p` at the one t that
    is also the mean Lᵖ norm of the result, which each step finds by the secant method.
    """

    model: SupportsLpFlux

    def prepare(self, start: Arrays) -> None:
        super().prepare(start)
        self.trial = _NormSearch(term=_ScaledPower(self.model.p))
        if self.model.p == 1:
            self.balance *= _SPARSE_BALANCE
        if self.problem.fences and not self.warm:
            # The flux carries an extreme pixel's light over the image, so steps follow it too.
            self.tuning["sigma"] = self.penalty() * self.problem.contrast / self.problem.spread

    def usual_rho(self) -> float:
        return super().usual_rho() * (_SPARSE_RHO if self.model.p == 1 else 1.0)

    def shrinkage(self) -> tuple[Fidelity, float, float]:
        assert self.budget is not None
        step = self.budget / self.problem.pixels / self.state.next_rho
        if not self.lam:
            return Bounded(), 0.0, 0.0
        if self.model.p == 1:
            return Absolute(), step, 1.0
        self.trial.vectors, self.trial.step = self.state.flux_dual, step
        self.tuning["radius"] = self._norm(math.log(self.tuning["radius"]))
        if self.tuning["radius"] <= 2 * _VANISHED * self.problem.slope:
            return Bounded(), 0.0, 0.0
        return self.trial.term, step, self.tuning["radius"]

    def _norm(self, guess: float) -> float:
        """Find t by the secant method, on a decreasing function of log t with slope at least -1."""
        least = math.log(_VANISHED * self.problem.slope)

        def excess(log_norm: float) -> float:
            self.trial.norm = math.exp(log_norm)
            (powers,) = self.work.run(self.trial, _relative_norm, wide=True)
            return math.log(max(powers / self.problem.pixels, 1e-300)) / self.model.p

        slope, value = self.tuning.get("norm_slope", -1.0), excess(guess)
        for _ in range(_MOST_STEPS):
            move = min(max(-value / slope, -_LONGEST_STEP), _LONGEST_STEP)
            before, guess = guess, max(guess + move, least)
            if abs(guess - before) <= _CLOSE:
                break
            earlier, value = value, excess(guess)
            slope = min(max((value - earlier) / (guess - before), -1.0), -_CLOSE)
        self.tuning["norm_slope"] = slope
        return math.exp(guess)

"""The papers' fixed-step methods: Chambolle's projection, and projected gradients.

`step` is stated for a picture. On another grid it is scaled by the ratio of ‖∇‖², so that its
proved range stays the same.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

from tvsolve._arrays import Array
from tvsolve._certificates.score import Score
from tvsolve._engine.grid import PICTURE
from tvsolve._engine.ops import clamp, div, grad, length, power, rsqrt, square, tiny
from tvsolve._engine.state import PerStep
from tvsolve._methods.iterate import Iterate, IterateT, iterate_of, store_divergence
from tvsolve._methods.protocols import SupportsExponent, SupportsHilbert
from tvsolve._solver import Arrays, ModelT, Solver, SolverModel, StepRule
from tvsolve._terms.fidelities import Power
from tvsolve._terms.priors import Surface

_LONGEST_DIVERGENCE = 2 + 2**0.5  # of a field of length at most 1, in a picture
_DECAY_STEPS = 10  # where no fixed step is proved, they shrink as 1/√(1 + k/this)


def _chambolle_rule(norm: float = 1.0) -> StepRule:
    return StepRule(1 / (8 * norm), 1 / (8 * norm))


def _gradient_rule(norm: float = 1.0) -> StepRule:
    return StepRule(0.248 / norm, 1 / (4 * norm), inclusive=False)


def _primal_of_dual(s: Iterate) -> None:
    s.u = s.f + s.lam * div(s.p)


def chambolle_step(s: Iterate) -> None:
    push = s.sigma * grad(s.u)
    s.p = (s.p + push) / (1 + length(push))


def _projected_step(s: Iterate) -> None:
    s.p = clamp(s.p + s.sigma * grad(s.u), s.radius)


class FixedStep(Solver[ModelT, IterateT]):
    variables: type[IterateT]
    features = frozenset({"volumes"})
    patience = 20_000

    @classmethod
    def step_rule(cls, model: ModelT) -> StepRule:
        return _chambolle_rule()

    def prepare(self, start: Arrays) -> None:
        self.state = iterate_of(self.variables, self, start)

    @property
    def grid_ratio(self) -> float:
        return PICTURE.norm_squared / self.problem.grid.norm_squared


class Chambolle(FixedStep[SolverModel, Iterate]):
    """Chambolle's projection. With u = f + λ div p and σ = step/λ, each step is

        p ← (p + σ∇u) / (1 + σ|∇u|)

    References
    ----------
    Chambolle (2004), "An algorithm for total variation minimization and applications".
    """

    variables = Iterate
    ascent: ClassVar[Callable[[Iterate], None]] = chambolle_step

    def prepare(self, start: Arrays) -> None:
        super().prepare(start)
        self.state.sigma = self.step * self.grid_ratio / self.lam
        self.work.run(self.state, _primal_of_dual)

    def advance(self, steps: int) -> None:
        self.work.run(self.state, type(self).ascent, _primal_of_dual, steps=steps)


class ProjectedGradient(Chambolle):
    """Gradient ascent on the dual. With u = f + λ div p and σ = step/λ, each step is

        p ← p + σ∇u, shortened to length 1

    References
    ----------
    Duval, Aujol and Vese (2008), "A projected gradient algorithm for color image
    decomposition".
    """

    ascent = _projected_step

    @classmethod
    def step_rule(cls, model: SolverModel) -> StepRule:
        return _gradient_rule()


class _Filtered(Iterate):
    slopes: Array = None  # the gradient of `divergence`, which holds div p and then S div p


def _slopes(s: _Filtered) -> None:
    s.slopes = grad(s.divergence)


def _subtract_laplacian(s: _Filtered) -> None:
    s.u = s.f - s.lam * div(s.slopes)


def _add_filtered(s: _Filtered) -> None:
    s.u = s.f + s.lam * s.divergence


class HilbertChambolle(FixedStep[SupportsHilbert, _Filtered]):
    """Chambolle's projection with u = f + λS div p.

    References
    ----------
    Aujol, Gilboa, Chan and Osher (2006), "Structure-texture image decomposition: modeling,
    algorithms, and parameter selection", equation 28.
    """

    variables = _Filtered
    check_cost = 10
    ascent: ClassVar[Callable[[Iterate], None]] = chambolle_step

    @classmethod
    def step_rule(cls, model: SupportsHilbert) -> StepRule:
        return _chambolle_rule(model.norm() or 1.0)

    def advance(self, steps: int) -> None:
        state, work, ascent = self.state, self.work, type(self).ascent
        state.sigma = self.step * self.grid_ratio**2 / self.lam
        if self.model.is_laplacian:
            work.run(state, store_divergence, _slopes, _subtract_laplacian, ascent, steps=steps)
            return
        transform, spectrum = self.model.operator
        symbol = work.copy(spectrum)
        work.run(state, store_divergence)
        for _ in range(steps):
            state.divergence = transform.filter(state.divergence, symbol, overwrite=True)
            work.run(state, _add_filtered, ascent, store_divergence)

    def score(self) -> Score:
        return self.model.certify(self, None, self.state.p)


class HilbertProjectedGradient(HilbertChambolle):
    """The projected gradient step with u = f + λS div p (Duval, Aujol and Vese, 2008)."""

    ascent = _projected_step

    @classmethod
    def step_rule(cls, model: SupportsHilbert) -> StepRule:
        return _gradient_rule(model.norm() or 1.0)


class _PowerIterate(Iterate):
    fidelity: Power


def _power_primal(s: _PowerIterate) -> None:
    divergence = div(s.p)
    size = power(s.lam * length(divergence), s.fidelity.q - 1)
    s.u = s.f + divergence * (size * rsqrt(square(divergence) + tiny(divergence)))


class PowerProjectedGradient(FixedStep[SupportsExponent, _PowerIterate]):
    """The projected gradient step on the dual of `tv_lp`, where |v| = (λ |div p|)^(q-1).

    For p > 2 that dual is not smooth, so no step is proved, and they shrink.

    References
    ----------
    Weiss, Aubert and Blanc-Féraud (2006), "Some applications of ℓ∞-constraints in image
    processing", section 6.1.
    """

    variables = _PowerIterate
    features = frozenset()

    @classmethod
    def step_rule(cls, model: SupportsExponent) -> StepRule:
        return _gradient_rule() if model.p <= 2 else _gradient_rule()._replace(limit=0.0)

    def advance(self, steps: int) -> None:
        state, q = self.state, self.state.fidelity.q
        curvature = (q - 1) * self.lam ** (q - 1) * _LONGEST_DIVERGENCE ** (q - 2)
        decay, counts = 0.0 if q >= 2 else 0.5, range(self.done, self.done + steps)
        state.sigma = PerStep(
            self.step / curvature / (1 + k / _DECAY_STEPS) ** decay for k in counts
        )
        self.work.run(state, _power_primal)
        self.work.run(state, _projected_step, _power_primal, steps=steps)


class _SurfaceIterate(Iterate):
    prior: Surface


def _surface_gradient(s: _SurfaceIterate) -> None:
    gradient = grad(s.u)
    s.p = gradient * rsqrt(square(gradient) + s.prior.epsilon**2)


def _surface_descent(s: _SurfaceIterate) -> None:
    s.u = s.f - clamp(s.f - s.u - s.tau * div(s.p), s.lam)


class SurfaceProjectedGradient(FixedStep[SolverModel, _SurfaceIterate]):
    """Gradient descent on the primal of `surface_linf`. With τ = step·ε, each step is

        u ← u + τ div(∇u / √(|∇u|² + ε²)), moved to within λ of f

    References
    ----------
    Weiss, Aubert and Blanc-Féraud (2006), "Some applications of ℓ∞-constraints in image
    processing", section 7.4.
    """

    variables = _SurfaceIterate

    @classmethod
    def step_rule(cls, model: SolverModel) -> StepRule:
        return _gradient_rule()

    def advance(self, steps: int) -> None:
        self.state.tau = self.step * self.grid_ratio * self.state.prior.epsilon
        self.work.run(self.state, _surface_gradient, _surface_descent, steps=steps)

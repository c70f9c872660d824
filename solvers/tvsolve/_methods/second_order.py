"""The solvers of total generalised variation: those of `rof`, with two more fields."""

from __future__ import annotations

from tvsolve._arrays import Array
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import clamp, div, grad
from tvsolve._methods.deblur import DeblurAdmm, Deblurring
from tvsolve._methods.iterate import Splitting
from tvsolve._methods.primal_dual import PrimalDual
from tvsolve._methods.protocols import SupportsTgv
from tvsolve._operators.symmetrised import entry_count, symmetrised, symmetrised_adjoint
from tvsolve._solver import Arrays

# Stability leaves σ to be shared between the steps of u and of w. These shares were the fastest
# on noisy photographs: σ τ ‖∇‖², and σ times the step of w.
_IMAGE_SHARE, _SLOPE_SHARE = 0.87, 0.028


class SecondOrder(Deblurring):
    slope: Array  # w, the part of ∇u that varies smoothly
    tensor: Array  # q, the dual of E w
    slope_bar: Array = None
    slope_tau: float = 0.0
    tensor_sigma: float = 0.0
    ratio: float = 0.0


def _descend_slope(s: SecondOrder) -> None:
    change = s.slope_tau * (s.p - symmetrised_adjoint(s.tensor))
    s.slope_bar = s.slope + 2 * change
    s.slope = s.slope + s.relaxation * change


def _ascend(s: SecondOrder) -> None:
    p = clamp(s.p + s.sigma * (grad(s.u_bar) - s.slope_bar), s.radius)
    tensor = clamp(s.tensor + s.tensor_sigma * symmetrised(s.slope_bar), s.ratio * s.radius)
    s.p = p + (s.relaxation - 1) * (p - s.p)
    s.tensor = tensor + (s.relaxation - 1) * (tensor - s.tensor)


class _SecondOrderSolver(Splitting[SupportsTgv, SecondOrder]):
    variables = SecondOrder
    prior_stages = (_descend_slope, _ascend)
    image_share = _IMAGE_SHARE
    carried: tuple[str, ...] = ("u", "p", "slope", "tensor")

    def cold_start(self, guess: Array | None) -> Arrays:
        work, shape = self.work, self.problem.shape
        tensor = work.zeros((entry_count(work.grid.ndim), *shape))
        return super().cold_start(guess) | {"slope": work.zero_field(shape), "tensor": tensor}

    def set_steps(self, sigma: float) -> None:
        super().set_steps(sigma)
        state, left = self.state, 1 - _SLOPE_SHARE / (1 - _IMAGE_SHARE)
        state.ratio, state.slope_tau = self.model.ratio, _SLOPE_SHARE / sigma
        state.tensor_sigma = left / (self.problem.grid.norm_squared * state.slope_tau)

    def adapt(self, score: Score) -> None:
        """Keep the steps fixed, since the gap of a repaired dual point says nothing about them."""

    def score(self) -> Score:
        state, force = self.state, self.state.force
        if force is None and self.problem.known is not None:
            with self.work.grid.active():
                force = self.problem.known * div(state.p)
        multipliers = force, state.reaction
        return self.model.certify_second_order(
            self, state.u, state.slope, state.tensor, multipliers
        )


class TgvPrimalDual(_SecondOrderSolver, PrimalDual):
    """The steps of `PrimalDual` for u, and with the symmetrised gradient E,

        ŵ = w + τ_w (p - Eᵀq)
        p̂ = p + σ(∇ū - w̄), shortened to length 1;   q̂ = q + σ_q E w̄, shortened to `ratio`

    where a bar extrapolates, followed by over-relaxation.

    References
    ----------
    Knoll, Bredies, Pock and Stollberger (2011), "Second order total generalized variation (TGV) for
    MRI".
    """

    extrapolation = 0.7

    def prepare(self, start: Arrays) -> None:
        super().prepare(start)
        self.check_cost = 25 if self.problem.known is None else 1000


class TgvDeblur(_SecondOrderSolver, DeblurAdmm):
    """The steps of `DeblurAdmm` for u, and those of `TgvPrimalDual` for w, p and q."""

    def prepare(self, start: Arrays) -> None:
        super().prepare(start)
        self.check_cost = 300 if self.state.force is None else 120

    def steps_to_first_check(self) -> int:
        return self.check_cost

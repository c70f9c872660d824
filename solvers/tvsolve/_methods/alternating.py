"""The papers' alternating minimisations over u and v. An iteration is one round of both."""

from __future__ import annotations

from tvsolve._arrays import Array
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import clamp, div, grad, length, tiny
from tvsolve._methods.dual_ascent import FixedStep, chambolle_step
from tvsolve._methods.iterate import Iterate
from tvsolve._methods.protocols import SupportsA2bc, SupportsResidual
from tvsolve._solver import Arrays

_INNER_STEPS = 5  # of Chambolle's projection, which goes on from where the last round left it


class Split(Iterate):
    v: Array = None
    alpha: float = 0.0  # the weight of the residual


def _cartoon_of_rest(s: Split) -> None:
    s.u = s.f - s.v + s.alpha * div(s.p)


def soft_threshold(s: Split) -> None:
    s.v = s.f - s.u - clamp(s.f - s.u, s.alpha / s.lam)


class AlternatingThreshold(FixedStep[SupportsResidual, Split]):
    """Alternating minimisation for `tv_l1` with a residual. A round is

        v ← f - u, shortened by α/λ
        u ← rof(f - v, α), by a few steps of Chambolle's projection

    References
    ----------
    Aujol, Gilboa, Chan and Osher (2006), "Structure-texture image decomposition: modeling,
    algorithms, and parameter selection", equations 47 to 50.
    """

    variables: type[Split] = Split
    patience = 10_000
    check_cost = 2

    def update_texture(self) -> None:
        self.work.run(self.state, soft_threshold)

    def advance(self, steps: int) -> None:
        state = self.state
        state.alpha, state.sigma = self.model.alpha, self.step * self.grid_ratio / self.model.alpha
        for _ in range(steps):
            self.update_texture()
            self.work.run(state, _cartoon_of_rest)
            self.work.run(state, chambolle_step, _cartoon_of_rest, steps=_INNER_STEPS)


class _FluxSplit(Split):
    flux: Array  # g, with v = div g
    residual: Array = None


def _left_over(s: _FluxSplit) -> None:
    s.v = div(s.flux)
    s.residual = s.f - s.u - s.v


def _flux_step(s: _FluxSplit) -> None:
    """Chambolle's step for the field -g/λ."""
    push = s.tau * grad(s.residual)
    s.flux = s.lam * (s.flux - push) / (s.lam + length(push) + tiny(push))


class AlternatingProjection(AlternatingThreshold):
    """Alternating projections for `a2bc`. With a few of Chambolle's steps per `rof`, a round is

        v ← (f - u) - rof(f - u, λ)
        u ← rof(f - v, α)

    References
    ----------
    Aujol, Aubert, Blanc-Féraud and Chambolle (2005), "Image decomposition into a bounded variation
    component and an oscillating component".
    """

    model: SupportsA2bc
    state: _FluxSplit
    variables = _FluxSplit
    carried = ("u", "p", "flux")

    def cold_start(self, guess: Array | None) -> Arrays:
        work, shape = self.work, self.problem.shape
        u = work.zeros(shape) if guess is None else work.copy(guess)
        return {"u": u, "p": work.zero_field(shape), "flux": work.zero_field(shape)}

    def update_texture(self) -> None:
        self.state.tau = self.step * self.grid_ratio
        self.work.run(self.state, _left_over)
        self.work.run(self.state, _flux_step, _left_over, steps=_INNER_STEPS)

    def score(self) -> Score:
        return self.model.certify_flux(self, self.state.flux, self.state.p, u=self.state.u)

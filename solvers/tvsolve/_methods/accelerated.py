"""The accelerated primal-dual algorithm, for a quadratic fidelity."""

from __future__ import annotations

import math
from collections.abc import Sequence

from tvsolve._arrays import Array
from tvsolve._engine.ops import clip, div
from tvsolve._engine.state import PerStep
from tvsolve._methods import pyramid
from tvsolve._methods.iterate import Iterate, is_long, iterate_of, relaxations, relaxed_ascent
from tvsolve._solver import Arrays, Solver, SolverModel, WarmStart

# σ τ ‖∇‖². Without relaxation it converges below 4/3 (Banert, Upadhyaya and Giselsson, 2023).
PLAIN_PRODUCT = 1.29
# After a change of f, τ must let u follow it, but a longer one upsets what was solved already.
# It is so many times the change, and at least this share of λ. Fitted on white and smooth changes.
_TAU_PER_CHANGE, _LEAST_SHARE = 10.0, 0.02


def descend(s: Iterate) -> None:
    share, pull = s.tau / (s.lam + s.tau), s.f + s.lam * div(s.p) - s.u
    if (s.low, s.high) == (None, None):
        s.u_bar = s.u + (1 + s.theta) * share * pull
        s.u = s.u + s.relaxation * share * pull
    else:
        moved = clip(s.u + share * pull, s.low, s.high)
        s.u_bar = moved + s.theta * (moved - s.u)
        s.u = moved + (s.relaxation - 1) * (moved - s.u)


def schedule(state: Iterate, tau: float, steps: int, product: float) -> float:
    """Set τ, θ and σ for some steps, from this τ and with στ = `product`. Returns the next τ."""
    taus, thetas = [tau], []
    for _ in range(steps):
        thetas.append(1 / math.sqrt(1 + taus[-1] / state.lam))
        taus.append(thetas[-1] * taus[-1])
    state.tau, state.theta = PerStep(taus[:-1]), PerStep(thetas)
    state.sigma = PerStep([product / each for each in taus[1:]])
    return taus[-1]


class AcceleratedPDHG(Solver[SolverModel, Iterate]):
    """The over-relaxed primal-dual algorithm with shrinking primal steps.

    With σ τ ‖∇‖² = 1 and the relaxation ρ, each step is

        û = u + τ/(λ + τ) · (f + λ div p - u), cut off at the bounds
        θ = 1/√(1 + τ/λ),   τ ← θτ,   σ ← σ/θ
        p̂ = prox of σ·prior* at p + σ∇(û + θ(û - u))
        (u, p) ← (u, p) + ρ((û, p̂) - (u, p))

    Relaxation is proved only for fixed steps. So a long solve goes on with ρ = 1, for which the
    error falls as 1/k².

    References
    ----------
    Chambolle and Pock (2011), "A first-order primal-dual algorithm for convex problems with
    applications to imaging", algorithm 2. Condat (2013), "A primal-dual splitting method for
    convex optimization involving Lipschitzian, proximable and linear composite terms".
    """

    features = frozenset({"volumes", "tv_weight", "bounds"})
    extrapolation = 0.85
    check_cost = 2
    first_check = 1.12  # the count grows along a path, and a second check costs more than the 12%
    # It saves a quarter of the steps. Nearer to 2, fine detail is damped too slowly.
    relaxation = 1.8
    # A warm start's first τ is λ times this many steps over its neighbour's count, within these
    # ends: the longer that took, the more the slow, wide modes matter. Fitted on rof's grid.
    warm_steps, warm_shares = 2.5, (0.05, 0.5)

    @property
    def _width(self) -> float:
        """The approximate width, in pixels, of the regions that λ flattens."""
        weighted = self.problem.tv_weight is not None  # a coarse copy would blur the weights
        return 0.0 if weighted else self.lam / self.problem.slope

    def begin(self, starts: Sequence[WarmStart], guess: Array | None = None) -> None:
        last = starts[-1].lam if starts else 0.0
        is_far = last and self.lam and pyramid.is_nearer(self.f, self._width, self.lam / last)
        if is_far or (starts and pyramid.has_moved(self.problem, self._width, starts[-1].change)):
            starts, guess = (), None
        super().begin(starts, guess)

    def _first_tau(self, lam: float) -> float:
        return min(lam, 2 * self.problem.spread)  # u never has to move further than that

    def _smooth(self, state: Iterate, tau: float, steps: int) -> float:
        factor = 1.0 if is_long(self) else self.relaxation
        product = PLAIN_PRODUCT if factor == 1 else 1.0
        tau = schedule(state, tau, steps, product / self.problem.grid.norm_squared)
        state.relaxation = relaxations(steps, factor)
        self.work.run(state, descend, relaxed_ascent, steps=steps)
        return tau

    def prepare(self, start: Arrays) -> None:
        self.state = iterate_of(Iterate, self, start)
        share = clip(self.warm_steps / max(self.tuning.get("steps", 0), 1), *self.warm_shares)
        if self.change:
            share = clip(_TAU_PER_CHANGE * self.change.fine / self.state.lam, _LEAST_SHARE, 1.0)
        self.tau = self._first_tau(self.state.lam * (share if self.warm else 1.0))
        if not self.warm:
            pyramid.start_coarsely(
                self.work,
                self.state,
                self._width,
                lambda coarse, steps: self._smooth(coarse, self._first_tau(coarse.lam), steps),
            )

    def advance(self, steps: int) -> None:
        self.tau = self._smooth(self.state, self.tau, steps)


class UnrelaxedPDHG(AcceleratedPDHG):
    """The same algorithm without relaxation, and with the warm start that suits that."""

    relaxation, first_check = 1.0, 1.08
    warm_steps, warm_shares = 5.0, (0.1, 0.3)


def unrelaxed(algorithm: type[Solver]) -> type[Solver]:
    """The algorithm for a solve that stops well short of its minimum.

    Such a result depends on the steps themselves, so a faster algorithm would change it.
    """
    return UnrelaxedPDHG if algorithm is AcceleratedPDHG else algorithm

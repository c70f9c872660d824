"""The primal-dual algorithm, for any prior and fidelity that act pixel by pixel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import cast

from tvsolve._arrays import Array
from tvsolve._engine.ops import clamp, clip, div, length, where
from tvsolve._engine.state import PerStep
from tvsolve._methods import pyramid
from tvsolve._methods.extremes import advance_with_search
from tvsolve._methods.iterate import (
    Iterate,
    Splitting,
    is_long,
    iterate_of,
    relax_toward,
    relaxations,
    relaxed_ascent,
    scaled_dual_step,
    where_known,
)
from tvsolve._methods.protocols import SupportsPrimalDual
from tvsolve._methods.threshold import Threshold
from tvsolve._solver import Arrays, WarmStart
from tvsolve._terms.fidelities import Bounded, Quadratic

RELAXATION = 1.9  # it converges below 2, and is fastest just short of that
_TRIAL_STEPS = 100  # enough for an extreme pixel, once cut off, to fall to its neighbours
# The constants of `HalpernPrimalDual` were fitted on paths over six photographs.
# The anchor only slows a shorter batch. A batch is at least this share of the steps so far.
_LONG_BATCH, _LEAST_BATCH = 50, 1 / 8
# At Halpern's 1, the anchor halves the speed at which flat regions drift to their level.
_ANCHOR_PULL = 0.35
# After a solve of so many steps, a coarse start beats its solution, unless λ has moved by less than
# this factor. The coarse copies get so many times `rof`'s steps, in batches of this length.
_SLOW_SOLVE, _NEAR, _COARSE_EFFORT, _COARSE_BATCH = 300, 1.1, 6, 100


def _primal_target(s: Iterate) -> Array:
    free = s.f - s.u - s.tau * div(s.p)
    return s.f - where_known(s, s.fidelity.given(s.f).prox(free, s.tau, s.lam), free)


def _descend(s: Iterate) -> None:
    relax_toward(s, _primal_target(s))


class PrimalDual(Splitting[SupportsPrimalDual, Iterate]):
    """The over-relaxed primal-dual algorithm, with steps that balance the two shares of the gap.

    With σ τ ‖∇‖² = 1 and the relaxation ρ, each step is

        û = f - prox of τ·fidelity at f - u - τ div p
        p̂ = prox of σ·prior* at p + σ∇(2û - u)
        (u, p) ← (u, p) + ρ((û, p̂) - (u, p))

    References
    ----------
    Chambolle and Pock (2011), "A first-order primal-dual algorithm for convex problems with
    applications to imaging", algorithm 1. Condat (2013), "A primal-dual splitting method for
    convex optimization involving Lipschitzian, proximable and linear composite terms".
    """

    variables = Iterate
    features = frozenset({"volumes", "missing", "tv_weight", "bounds"})
    extrapolation = 0.3
    check_cost = 10

    def prepare(self, start: Arrays) -> None:
        self.state = iterate_of(self.variables, self, start)
        tau = self.model.first_step(self.problem, self.lam)
        limited = self.state.fidelity.slope_limit(1.0) is not None
        if self.problem.fences and limited and not self.done:
            # An extreme pixel skews the gap's shares, so along a path σ would grow without end.
            self.tuning.pop("sigma", None)
        self.tuning.setdefault("sigma", 1 / (self.problem.grid.norm_squared * tau))
        if self.problem.fences and limited and not (self.done or self.warm):
            self._place_extreme_pixels(*self.problem.fences)

    def _place_extreme_pixels(self, low: float, high: float) -> None:
        """Initialise the outlier pixels, which a fidelity of bounded slope moves only slowly.

        Whether an outlier is kept or removed does not depend on its height, so a few steps on the
        clipped image find that out. After a warm start the steps may be too short to tell.
        """
        state, work = self.state, self.work
        state.f, state.u = work.copy(clip(self.f, low, high)), work.copy(clip(state.u, low, high))
        self.set_steps(self.tuning["sigma"])
        self.iterate(_TRIAL_STEPS)
        with work.grid.active():
            kept = length(state.f - state.u) < (high - low) / 6
        state.f, state.u = self.f, work.copy(where(kept, state.u + (self.f - state.f), state.u))

    def advance(self, steps: int) -> None:
        self.set_steps(self.tuning["sigma"])
        if isinstance(self.state.fidelity, Quadratic | Bounded):  # these move a pixel in one step
            self.iterate(steps)
        else:
            advance_with_search(self, self.iterate, steps)

    def iterate(self, steps: int) -> None:
        self.state.relaxation = relaxations(steps, RELAXATION)
        self.work.run(self.state, _descend, *self.prior_stages, steps=steps)


class _Anchored(Iterate):
    anchor_u: Array = None
    anchor_p: Array = None
    anchor_weight: float = 0.0


def _anchored_descent(s: _Anchored) -> None:
    target = clip(_primal_target(s), s.low, s.high)
    change, factor = target - s.u, (1 - s.anchor_weight) * s.relaxation
    s.u_bar = target + change
    s.u = target + s.anchor_weight * (s.anchor_u - s.u) + (factor - 1) * change


def _anchored_ascent(s: _Anchored) -> None:
    factor = (1 - s.anchor_weight) * s.relaxation
    rest = (1 - s.anchor_weight - factor) * s.p + s.anchor_weight * s.anchor_p
    s.p = scaled_dual_step(s, factor) + rest


class HalpernPrimalDual(PrimalDual):
    """The primal-dual algorithm with Halpern's anchoring, for a bound on |v|.

    Inside the bound nothing pulls on u, so the plain iteration oscillates. A long batch damps that
    by Halpern's iteration. With T a primal-dual step, and z₀ the batch's first point,

        z ← (1 - β)(2T(z) - z) + β z₀,   β = c/(k + 2)

    where c is 0.35 at first, and Halpern's 1 in a long solve.

    A change of λ still has to cross each flat region a pixel at a time. So where a path has become
    slow, a solve starts from the same problem at half the size.

    References
    ----------
    Halpern (1967), "Fixed points of nonexpanding maps". Lu and Yang (2024), "Restarted Halpern
    PDHG for linear programming".
    """

    state: _Anchored
    variables = _Anchored
    extrapolation = 0.7
    first_check = 0.6

    def begin(self, starts: Sequence[WarmStart], guess: Array | None = None) -> None:
        width = self.lam / self.problem.slope
        if not (starts and self._is_far(starts[-1]) and pyramid.is_worthwhile(self.f, width)):
            super().begin(starts, guess)
            return
        super().begin(())
        self.set_steps(self.tuning["sigma"])
        pyramid.start_coarsely(self.work, self.state, width, self._smooth)
        self.check_cost = _COARSE_BATCH

    def warm_start(self) -> WarmStart:
        """Also record the step count. Tiles build their own starts, and so never start coarsely."""
        self.tuning["done"] = self.done
        return super().warm_start()

    def _is_far(self, last: WarmStart) -> bool:
        """Whether a coarse start beats `last`: never with weights or holes, which it would blur."""
        plain = self.problem.known is None and self.problem.tv_weight is None
        slow = last.tuning.get("done", -1) >= _SLOW_SOLVE
        return plain and slow and not last.lam / _NEAR < self.lam < last.lam * _NEAR

    def _smooth(self, coarse: Iterate, steps: int) -> None:
        total = steps * _COARSE_EFFORT
        batches = math.ceil(total / _COARSE_BATCH)
        for _ in range(batches):
            self._anchored(cast(_Anchored, coarse), total // batches)

    def iterate(self, steps: int) -> None:
        if steps < _LONG_BATCH:
            super().iterate(steps)
            return
        self.check_cost = max(self.check_cost, _LONG_BATCH, int(self.done * _LEAST_BATCH))
        self._anchored(self.state, steps)

    def _anchored(self, state: _Anchored, steps: int) -> None:
        state.anchor_u, state.anchor_p = self.work.copy(state.u), self.work.copy(state.p)
        state.relaxation = relaxations(steps, 2.0)
        pull = 1.0 if is_long(self) else _ANCHOR_PULL
        state.anchor_weight = PerStep([pull / k for k in range(2, steps + 1)] + [0.0])
        self.work.run(state, _anchored_descent, _anchored_ascent, steps=steps)


class _Proposal(Iterate):
    free: Array = None  # v after a step that ignores the bound
    threshold: float = 0.0


def _propose(s: _Proposal) -> None:
    s.free = s.f - s.u - s.tau * div(s.p)


def _shrink(s: _Proposal) -> None:
    relax_toward(s, s.f - where_known(s, s.free - clamp(s.free, s.threshold), s.free))


class BallPrimalDual(PrimalDual):
    """The primal-dual algorithm for a bound on Σ|v|, with a search for each soft threshold.

    References
    ----------
    Weiss, Aubert and Blanc-Féraud (2006), "Some applications of ℓ∞-constraints in image
    processing", section 6.
    """

    state: _Proposal
    variables = _Proposal
    check_cost = 6

    def iterate(self, steps: int) -> None:
        state, work = self.state, self.work
        search, budget = Threshold(work, state.known), state.lam * self.problem.known_pixels
        state.threshold = state.tau * self.tuning.get("multiplier", 0.0)
        work.run(state, _propose)
        for state.relaxation in relaxations(steps, RELAXATION).values:
            state.threshold = search(state.free, budget, state.threshold)
            work.run(state, _shrink, relaxed_ascent, _propose)
        self.tuning["multiplier"] = float(state.threshold) / state.tau

"""Iteratively reweighted total variation."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from tvsolve import _loop
from tvsolve._arrays import Array
from tvsolve._certificates.score import Score
from tvsolve._engine.clock import clock
from tvsolve._engine.ops import grad, length
from tvsolve._engine.state import State
from tvsolve._engine.workspace import Workspace
from tvsolve._methods.accelerated import unrelaxed
from tvsolve._methods.protocols import SupportsReweighting
from tvsolve._operators.convolution import gaussian_blur
from tvsolve._solver import Arrays, Solver, WarmStart

_LEAST_SIGMA = 0.5  # a narrower Gaussian is no blur on a grid
_ROUND_TOL = 2e-3  # of the rounds that only set the next weights


class _Edges(State):
    smooth: Array  # u, blurred
    epsilon: Array
    tv_weight: Array | None  # the user's
    weight: Array = None


def _weigh(s: _Edges) -> None:
    weight = s.epsilon / (s.epsilon + length(grad(s.smooth)))
    s.weight = weight if s.tv_weight is None else weight * s.tv_weight


def edge_weights(work: Workspace, smooth: Array, epsilon: Array, tv_weight: Array | None) -> Array:
    """`tv_weight · ε/(ε + |∇smooth|)`: the weight of the prior, which is small across an edge."""
    edges = _Edges(smooth=smooth, epsilon=epsilon, tv_weight=tv_weight)
    work.run(edges, _weigh)
    return edges.weight


class Reweighted(Solver[SupportsReweighting, State]):
    """Iteratively reweighted total variation. Starting from u = f, each round is

        w ← ε / (ε + |∇(G_σ ∗ u)|),   u ← the convex model's solution with the weight w,   σ ← σ/2

    The earlier rounds only set the weights. The last one's steps are this solver's, and its duality
    gap is the `change` that is held against the tolerance.

    References
    ----------
    Xu, Yan, Xia and Jia (2012), "Structure extraction from texture via relative total variation".
    """

    features = frozenset({"volumes", "missing", "tv_weight", "bounds"})

    def _round(self, u: Array, sigma: float) -> Solver:
        widths = [max(sigma, _LEAST_SIGMA) * weight for weight in self.problem.grid.weights]
        smooth, convex = gaussian_blur(u, widths), self.model.convex_model(self.problem, self.lam)
        weight = edge_weights(self.work, smooth, self.model.epsilon, self.problem.tv_weight)
        problem = self.problem.reweighted(weight)
        return unrelaxed(convex.algorithm("auto"))(convex, problem, self.lam, self.work.dtype)

    def begin(self, starts: Sequence[WarmStart], guess: Array | None = None) -> None:
        """Solve all rounds but the last. Only the first, whose weights ignore λ, starts warm."""
        self.last = self._round(self.f, self.model.sigma)
        self.last.begin(starts, guess)
        self.first: WarmStart | None = None
        for done in range(1, self.model.rounds):
            solver, score, _ = _loop.run(self.last, _ROUND_TOL, None, clock.now())
            start = solver.warm_start()
            self.first = self.first or start
            self.last = self._round(score.u, self.model.sigma / 2**done)
            self.last.begin([dataclasses.replace(start, tuning={})])
        self.check_cost = self.last.check_cost

    def prepare(self, start: Arrays) -> None:
        """Do nothing, since each round's solver prepares its own state."""

    def advance(self, steps: int) -> None:
        self.last.advance(steps)
        self.last.done += steps

    def score(self) -> Score:
        score = self.last.score()
        self.last.adapt(score)
        gap = abs(score.energy - score.bound) / max(score.energy, self.last.gap_floor(), 1e-300)
        return Score(score.energy, score.u, change=gap)

    def warm_start(self) -> WarmStart:
        return self.first or self.last.warm_start()

    def widened(self) -> Solver:
        self.last = self.last.widened()
        self.work = self.last.work
        return self

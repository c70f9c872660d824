"""What is done to one tile: some steps in its window, and its share of the certificate."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from tvsolve import _loop
from tvsolve._arrays import Array, to_host, type_name
from tvsolve._certificates.score import Score
from tvsolve._engine.clock import clock
from tvsolve._engine.ops import where
from tvsolve._methods.accelerated import AcceleratedPDHG
from tvsolve._solver import Solver, WarmStart
from tvsolve._terms.priors import Prior
from tvsolve._tiles.problem import TiledProblem
from tvsolve._tiles.survey import core_mask
from tvsolve._tiles.tiling import within


class TileState(NamedTuple):
    u: np.ndarray  # (C, *space)
    p: np.ndarray  # (D, C, *space)


class RoundParams(NamedTuple):
    """What the tiles of one round are to do."""

    lam: float
    steps: int  # none leaves u = f
    done: int  # the steps of the earlier rounds at this λ
    dtype: str
    tol: float  # at which a tile that starts cold may stop early
    start_lam: float | None  # that of the state to start from
    tuning: dict[str, float]


class TileResult(NamedTuple):
    """What a tile did in a round."""

    steps: int
    dtype: str
    tuning: dict[str, float]
    moved: float  # Σ|change of u|² in its core, without extreme pixels; NaN if it was not measured


class GapTerms(NamedTuple):
    """A tile's terms in the sums of the whole image's certificate."""

    energy: float
    gap: float
    prior_gap: float


@dataclasses.dataclass(frozen=True)
class _Held(Prior):
    """A prior whose dual step leaves alone the pixels that are marked by a negative weight."""

    free: Prior

    def penalty(self, gradient: Array) -> Array:
        return self.free.penalty(gradient)

    def conjugate(self, p: Array) -> Array:
        return self.free.conjugate(p)

    def ascend(self, p: Array, gradient: Array, sigma: Array, weight: Array) -> Array:
        return where(weight < 0.0, p, self.free.ascend(p, gradient, sigma, weight))


def _hold_rim(solver: Solver, whole: TiledProblem, tile: int) -> None:
    """The flux into the window then stays as the rest of the image left it."""
    radius = solver.work.empty(solver.problem.shape[1:])
    radius[...] = solver.radius
    for box in whole.rim(whole.tiling.window(tile)):
        radius[box] = -1.0
    solver.state.prior, solver.state.radius = _Held(solver.state.prior), radius


def advance(
    whole: TiledProblem,
    tile: int,
    order: RoundParams,
    f: Array,
    weight: Array | None,
    start: TileState | None,
    guess: Array | None = None,
) -> tuple[TileState, TileResult]:
    """The new state of a tile's core. The arrays that are given are those of its window."""
    model, problem = whole.window(f, weight, fill=start is None)
    core = within(whole.tiling.core(tile), whole.tiling.window(tile))
    if not order.steps:
        u = to_host(problem.f[core])
        untouched = TileState(u, np.zeros((u.ndim - 1, *u.shape), u.dtype))
        return untouched, TileResult(0, order.dtype, {}, 0.0)
    solver = model.algorithm("auto")(model, problem, order.lam, order.dtype)
    solver.done = order.done
    if start is None or order.start_lam is None:
        solver.begin([], None if guess is None else whole.planar(guess))
    else:
        solver.begin([WarmStart(solver.kind, order.start_lam, start._asdict(), order.tuning)])
    if solver.warm:
        _hold_rim(solver, whole, tile)
        if order.done and isinstance(solver, AcceleratedPDHG):
            solver.tau = order.tuning.get("tau", solver.tau)
        solver.advance(steps := order.steps)
        score = solver.score()  # which also mends what rounding broke of a constraint
    else:  # no flux is known yet, so the window is solved as an image of its own
        solver, score, _ = _loop.run(solver, order.tol, order.steps, clock.now())
        steps = solver.done
    state = TileState(to_host(score.u[core]), to_host(solver.state.p[core]))
    moved = math.nan
    if start and problem.fences:
        before, after = (np.clip(u, *problem.fences) for u in (start.u[core], state.u))
        moved = float(np.square(after - before).sum(dtype=float))
    tuning = dict(solver.tuning)
    if isinstance(solver, AcceleratedPDHG):
        tuning["tau"] = solver.tau
    return state, TileResult(steps, solver.work.dtype, tuning, moved)


def certify(
    whole: TiledProblem, tile: int, lam: float, f: Array, weight: Array | None, state: TileState
) -> GapTerms:
    """The arrays are those of the tile's window with a margin of 1, from all who own part of it."""
    model, problem = whole.window(f, weight)
    solver = model.algorithm("auto")(model, problem, lam, type_name(state.u))
    work, tiling = solver.work, whole.tiling
    problem.core = work.copy(core_mask(tiling.core(tile), tiling.window(tile, 1)), "float32")
    problem.fences = None  # with them the field might be scaled, and by each tile differently
    score = solver.model.certify(solver, work.copy(state.u), work.copy(state.p))
    return GapTerms(score.energy, score.energy - score.bound, score.prior_gap)


def texture(whole: TiledProblem, lam: float, f: np.ndarray, u: np.ndarray) -> np.ndarray:
    """`v` of a model that has a residual. All are parts of the image, in the caller's layout."""
    model, problem = whole.window(f, None)
    v: Array = model.finish(Score(math.nan, whole.planar(u)), problem, lam).v
    return whole.restore(v if problem.known is None else np.where(problem.known > 0, v, np.nan))


def g_norm(whole: TiledProblem, lam: float) -> float:
    """The bound on ‖v‖_G that a model knows from λ alone, or NaN."""
    model, problem = whole.outline()
    return model.finish(Score(math.nan, problem.f), problem, lam).g_norm

"""The one loop: it advances a solver, checks it, records the history and stops."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from tvsolve._engine.clock import clock
from tvsolve._engine.ops import square, total
from tvsolve._engine.workspace import Workspace
from tvsolve._methods.solver import Solver

HISTORY_LENGTH = 64
_SINGLE_ROUNDING = 2.0**-25  # of a float32 near 1, on average


class Check(NamedTuple):
    iteration: int
    seconds: float
    energy: float
    lower_bound: float
    gap: float
    change: float

    @property
    def error(self) -> float:
        """What is held against the tolerance."""
        return self.change if math.isnan(self.gap) else self.gap


def history_of(checks: list[Check]) -> dict[str, np.ndarray]:
    table = np.array(checks, float)
    if len(table) > HISTORY_LENGTH:
        table = table[np.linspace(0, len(table) - 1, HISTORY_LENGTH).round().astype(int)]
    return dict(zip(Check._fields, table.T, strict=True))


def _moved(s: Any) -> Any:
    distance = square(s.now - s.before)
    s.before = s.now
    return (total(distance),)


class _Motion:
    """How far u and v move in a round of the solver, over the contrast of f; both as RMS."""

    def __init__(self) -> None:
        self.watches: list[Workspace] = []

    def since(self, solver: Solver, steps: int) -> float:
        """NaN at the first call, which has nothing to compare with."""
        work, problem, parts = solver.work, solver.problem, solver.parts()
        arrays = [parts.u] if parts.v is None else [parts.u, parts.v]
        if not self.watches:
            self.watches = [work.sibling(before=work.copy(x, "float64")) for x in arrays]
            return math.nan
        pairs = zip(self.watches, arrays, strict=True)
        moved = max(watch.run(_moved, wide=True, now=now)[0] for watch, now in pairs)
        return math.sqrt(moved / problem.pixels) / problem.contrast * solver.round_steps / steps


def _next_batch(checks: list[Check], tol: float, solver: Solver) -> int:
    """Aim at the step where the error, falling as 1/k², meets the tolerance."""
    done, error = checks[-1].iteration, checks[-1].error
    if math.isnan(error):
        return solver.check_cost
    wanted = done * (math.sqrt(error / tol) - 1) * 0.7
    return math.ceil(min(max(wanted, solver.check_cost, done / 16), done / 3 + solver.check_cost))


def _needs_double(checks: list[Check], tol: float, solver: Solver) -> bool:
    """Whether the error is near what float32 can resolve, with the tolerance beyond it."""
    problem, last = solver.problem, checks[-1]
    noise = _SINGLE_ROUNDING * problem.peak * solver.rounding
    if math.isnan(last.gap):
        floor = 4 * noise / problem.contrast
    else:
        floor = 1e-6 + noise * problem.pixels / max(last.energy, solver.gap_floor())
    if tol < 2 * floor and last.error < 8 * floor:
        return True
    earlier = [check.error for check in checks if 2 * check.iteration <= last.iteration]
    if last.iteration < 200 or not earlier:
        return False
    # Twice the steps should halve the error. Early on, or far above the floor, a pause is more
    # likely the algorithm's own, and float64 halves the speed.
    left, height = last.error / min(earlier), last.error / floor
    slowed = left > 0.55 and height < min(last.iteration / 40, 100)
    return slowed or (left > 0.8 and height < min(last.iteration / 20, 1000))


def run(
    solver: Solver,
    tol: float,
    max_iter: int | None,
    started: float,
) -> tuple[Solver, list[Check]]:
    """Iterate until the error is within `tol`."""
    limit, scale = max_iter or solver.patience, solver.gap_floor()
    motion = _Motion()
    checks: list[Check] = []
    done, bound = 0, 0.0  # no energy is negative
    # A neighbour on the path tells how many steps may pass before the first check.
    steps = max(solver.check_cost, round(solver.tuning.get("steps", 0)))
    if solver.tuning.get("tol") != tol:
        steps = solver.check_cost
    while True:
        steps = min(steps, limit - done)
        solver.advance(steps)
        solver.done += steps
        done += steps
        score = solver.score()
        if not score.energy < solver.ceiling:
            raise solver.divergence()
        if solver.model.convex:
            bound = min(max(bound, score.bound), score.energy)
            measures = bound, (score.energy - bound) / max(score.energy, scale), math.nan
        else:
            measures = math.nan, math.nan, motion.since(solver, steps)
        checks.append(Check(done, clock.now() - started, score.energy, *measures))
        solver.adapt(score)
        error = checks[-1].error
        if error <= tol or done >= limit:
            needed = done * math.sqrt(max(0.25, min(1, error / tol)))
            solver.tuning.update(steps=needed * solver.foresight, tol=tol)
            return solver, checks
        if solver.work.dtype == "float32" and _needs_double(checks, tol, solver):
            solver = solver.widened()
        steps = _next_batch(checks, tol, solver)

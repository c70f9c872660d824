"""The iteration loop: it advances a solver, checks convergence and records the history."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import numpy as np

from tvsolve._arrays import Array
from tvsolve._certificates.score import Score
from tvsolve._divergence import BatchDivergenceError, cause_in_error, cause_in_score, diverged
from tvsolve._engine.clock import clock
from tvsolve._engine.ops import clip, square, total
from tvsolve._engine.state import State, Sums
from tvsolve._errors import CertificateError, DivergenceError
from tvsolve._solver import Solver

HISTORY_LENGTH = 64
_ROUNDING = {"float32": 2.0**-25, "float64": 2.0**-54}  # of a number near 1, on average
_SUM_ROUNDING = 1e-9  # of an energy, after transforms and sums in float64
# At a gap of tol, the cartoon of a photograph is about this times √tol of its contrast from exact.
_USUAL_ERROR = 0.3
_UNDERSHOOT = 0.7  # a batch aims this far toward the forecast end, as steps beyond it are wasted
# Twice the steps should halve the error. If more than one of these shares is left, float32 is to
# blame, provided that the error is within so many floors, and one floor for so many steps. Early
# on, or far above the floor, a pause is more likely the algorithm's own. Fitted to `meyer` and
# `tv_linf`, for which float64 halves the speed.
_STALLS = ((0.55, 100, 40), (0.8, 1000, 20))
_LEAST_STALL = 200  # steps
_MOST_REPEATED = 1000  # steps that are taken again, several times, only to word an error


class Check(NamedTuple):
    iteration: int
    seconds: float
    energy: float
    lower_bound: float
    gap: float
    change: float

    @property
    def error(self) -> float:
        """The stopping criterion: the larger of `gap` and `change`, ignoring NaN."""
        return max((x for x in (self.gap, self.change) if not math.isnan(x)), default=math.inf)


def history_of(checks: list[Check]) -> dict[str, np.ndarray]:
    table = np.array(checks, float)
    if len(table) > HISTORY_LENGTH:
        table = table[np.linspace(0, len(table) - 1, HISTORY_LENGTH).round().astype(int)]
    return dict(zip(Check._fields, table.T, strict=True))


class _Change(State):
    now: Array
    before: Array
    low: float | None = None
    high: float | None = None


def _squared_change(s: _Change) -> Sums:
    distance = square(clip(s.now, s.low, s.high) - clip(s.before, s.low, s.high))
    s.before = s.now
    return (total(distance),)


class ConvergenceMonitor:
    """Turns the scores of one solve into a lower bound, a gap and a change."""

    def __init__(self) -> None:
        self.bound = 0.0  # no energy is negative
        self.ceiling = math.inf  # the least energy so far, with its rounding
        self.changes: list[_Change] = []

    def motion(self, solver: Solver, score: Score) -> float:
        """The RMS change of u and v since the last check; NaN at the first."""
        work, problem = solver.work, solver.problem
        arrays = [score.u] if score.v is None else [score.u, score.v]
        if not self.changes:
            self.changes = [_Change(now=x, before=work.copy(x, "float64")) for x in arrays]
            self.changes[0].low, self.changes[0].high = problem.fences or (None, None)
            return math.nan
        for each, now in zip(self.changes, arrays, strict=True):
            each.now = now
        moved = max(work.run(each, _squared_change, wide=True)[0] for each in self.changes)
        return math.sqrt(moved / problem.pixels)

    def certified(self, solver: Solver, score: Score) -> tuple[float, float]:
        problem, scale = solver.problem, max(score.energy, solver.gap_floor())
        self.bound = max(score.bound, self.bound)  # in this order, a NaN is kept
        # Some models' energy is that of u after rounding, which may break a constraint that much.
        rounding = 8 * _ROUNDING[solver.work.dtype] * problem.peak * problem.pixels
        self.ceiling = min(self.ceiling, score.energy + _SUM_ROUNDING * scale + rounding)
        if not self.bound <= self.ceiling:
            raise CertificateError(
                f"{solver.model.name} at lam={solver.lam:g} has a lower bound of {self.bound:.9g}, "
                f"but an energy of {self.ceiling:.9g}: one of its formulas is wrong, and "
                "tvsolve.plugin.check_model tells which"
            )
        if math.isinf(score.energy):
            return self.bound, 1.0
        distance = abs(score.energy - self.bound)  # a crossing counts as a gap, not as zero
        return min(self.bound, score.energy - distance), distance / scale if distance else 0.0

    def __call__(self, solver: Solver, score: Score, steps: int) -> tuple[float, float, float]:
        problem = solver.problem
        if not solver.model.convex:
            if score.change is not None:
                return math.nan, math.nan, score.change
            speed = self.motion(solver, score) / steps
            return math.nan, math.nan, speed * solver.round_steps / problem.contrast
        if not problem.fences:
            return *self.certified(solver, score), math.nan
        # Extreme pixels hold nearly all the energy, so its gap says little of the others. They
        # must settle too: as many steps again, wandering like the last ones, may not move them far.
        unit = max(problem.contrast, solver.lam if solver.model.lam_power() == 1 else 0.0)
        drift = self.motion(solver, score) * math.sqrt(solver.done / steps) / (_USUAL_ERROR * unit)
        return *self.certified(solver, score), 1.0 if math.isnan(drift) else drift**2


def _next_batch(last: Check, tol: float, solver: Solver) -> int:
    """The size of the next batch, assuming that the error falls as 1/k²."""
    done, cost = last.iteration, solver.check_cost
    if math.isinf(last.error):
        return cost
    wanted = done * (math.sqrt(last.error / tol) - 1) * _UNDERSHOOT
    # Checks take a shrinking share of a long solve, and no batch overshoots by more than a third.
    return math.ceil(min(max(wanted, cost, done / 16), done / 3 + cost))


def needed_steps(done: int, error: float, tol: float) -> float:
    """Estimate the steps that a finished solve needed, as at least half of those it took."""
    return done * math.sqrt(max(0.25, min(1, error / tol)))


def needs_double(checks: list[Check], tol: float, solver: Solver) -> bool:
    """Whether float32 rounding keeps the error from reaching the tolerance."""
    problem, last = solver.problem, checks[-1]
    noise = _ROUNDING["float32"] * problem.peak * solver.rounding
    if math.isnan(last.gap):
        floor = 4 * noise / problem.contrast
    else:
        floor = 1e-6 + noise * problem.pixels / max(last.energy, solver.gap_floor())
    if tol < 2 * floor and last.error < 8 * floor:
        return True
    earlier = [check.error for check in checks if 2 * check.iteration <= last.iteration]
    if last.iteration < _LEAST_STALL or not earlier:
        return False
    return any(
        last.error > share * min(earlier)
        and last.error < floor * min(floors, last.iteration / steps)
        for share, floors, steps in _STALLS
    )


class Observer(Protocol):
    """What is told of each batch of steps, and of its check."""

    def before_batch(self, solver: Solver, monitor: ConvergenceMonitor) -> None: ...
    def before_check(self) -> None: ...
    def after_check(self, check: Check, score: Score) -> None: ...


@contextmanager
def _diagnosing(solver: Solver, steps: range) -> Iterator[None]:
    """Turn the errors that numbers raise once they have blown up into a `DivergenceError`."""
    try:
        yield
    except (ArithmeticError, ValueError) as error:
        if cause := cause_in_error(solver, error):
            raise diverged(solver, steps, cause) from error
        raise


def run(
    solver: Solver,
    tol: float,
    max_iter: int | None,
    started: float,
    observer: Observer | None = None,
) -> tuple[Solver, Score, list[Check]]:
    """Iterate until the error is within `tol`. The solver may be replaced by one in float64."""
    limit, monitor = max_iter or solver.patience, ConvergenceMonitor()
    checks: list[Check] = []
    solver.tol = tol
    steps = solver.steps_to_first_check()
    if solver.tuning.get("tol") == tol:  # a neighbour on the path tells when to check first
        steps = max(steps, round(solver.tuning["steps"]))
    while True:
        steps = min(steps, limit - solver.done)
        batch = range(solver.done + 1, solver.done + steps + 1)
        if observer:
            observer.before_batch(solver, monitor)
        with _diagnosing(solver, batch):
            solver.advance(steps)
            solver.done += steps
            if observer:
                observer.before_check()
            score = solver.score()
            if not (cause := cause_in_score(solver, score)):
                measures = monitor(solver, score, steps)
                checks.append(Check(solver.done, clock.now() - started, score.energy, *measures))
                solver.adapt(score)
        if cause:
            raise diverged(solver, batch, cause)
        if observer:
            observer.after_check(checks[-1], score)
        error = checks[-1].error
        if error <= tol or solver.done >= limit:
            needed = needed_steps(solver.done, error, tol)
            solver.tuning.update(steps=needed * solver.first_check, tol=tol)
            return solver, score, checks
        if solver.work.dtype == "float32" and needs_double(checks, tol, solver):
            with _diagnosing(solver, batch[-1:]):
                solver = solver.widened()
        steps = _next_batch(checks[-1], tol, solver)


def narrowed(error: BatchDivergenceError, begin: Callable[[], Solver], tol: float) -> Exception:
    """The error for the very step of a batch that diverges, found by solving again up to each.

    It is the same error if that would take long, or if the solve does not repeat itself.
    """

    def fails(steps: int) -> bool:
        try:
            run(begin(), tol, steps, 0.0)
        except DivergenceError:
            return True
        return False

    steps, before = error.steps, error.steps[0] - 1
    if len(steps) == 1 or before > _MOST_REPEATED or (before and fails(before)):
        return error
    first = bisect_left(steps, True, key=fails)
    return diverged(begin(), steps[first : first + 1], error.cause) if steps[first:] else error

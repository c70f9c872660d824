"""Shows a solve's progress to a callback, without changing the solve.

The steps of a batch depend on its length, and each check retunes them. So a batch is never cut
short to be looked at. A copy of the solver from before the batch takes the fewer steps instead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

from tvsolve._arrays import Array
from tvsolve._certificates.score import Score
from tvsolve._engine.clock import clock
from tvsolve._fork import forked
from tvsolve._loop import Check, ConvergenceMonitor
from tvsolve._solver import Solver

# Looks are a 20th of the steps so far apart, which a plot hardly shows. Each repeats its batch from
# the start, so in a long batch they are a 24th of it apart, but at most half the steps so far.
_LOOKS_A_DOUBLING, _LOOKS_A_BATCH = 20, 24


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """The state of a solve after some steps, as a `callback` is given it.

    Its energy and `u` are those of the same solve with `max_iter=iteration`. It may be kept.

    Attributes
    ----------
    lam, iteration
        The λ that is being solved, and the number of steps so far.
    seconds
        The time of this solve so far, without that of checks, of compiling and of the callback.
        Between two checks it is interpolated.
    energy, lower_bound, gap, change
        As in `Result.history`. The bound is the best so far.
    """

    lam: float
    iteration: int
    seconds: float
    energy: float
    lower_bound: float
    gap: float
    change: float
    _cartoon: Callable[[], Array] = field(repr=False)

    @cached_property
    def u(self) -> Array:
        """The cartoon, in the layout and array library of `f`."""
        return self._cartoon()


Callback = Callable[[Step], object]


def _looks(done: int, steps: int) -> Iterator[int]:
    """The numbers of steps into a batch after which it is looked at, short of its end."""
    reached = done
    while True:
        thrifty = min(steps // _LOOKS_A_BATCH, reached // 2)
        reached += max(1, reached // _LOOKS_A_DOUBLING, thrifty)
        if reached >= done + steps:
            return
        yield reached - done


class Watcher:
    """Calls a callback along one solve. `cartoon` gives a score's `u` in the caller's layout."""

    def __init__(
        self,
        callback: Callback,
        lam: float,
        started: float,
        cartoon: Callable[[Check, Score], Array],
    ) -> None:
        self._callback, self._lam, self._cartoon = callback, lam, cartoon
        self._origin = started  # it moves on by the time of each check
        self._bound = 0.0

    def before_batch(self, solver: Solver, monitor: ConvergenceMonitor) -> None:
        with clock.paused():
            self._before = forked((solver, monitor), solver)
        self._began = clock.now() - self._origin

    def before_check(self) -> None:
        self._ended = clock.now() - self._origin

    def after_check(self, check: Check, score: Score) -> None:
        self._origin = clock.now() - self._ended
        start = self._before[0]
        steps = check.iteration - start.done
        with clock.paused():
            for taken in _looks(start.done, steps):
                solver, monitor = forked(self._before, start)
                try:
                    solver.advance(taken)
                    solver.done += taken
                    seen = solver.score()
                    measures = monitor(solver, seen, taken)
                except ArithmeticError:  # the solve itself got past this, and must go on
                    continue
                seconds = self._began + (self._ended - self._began) * taken / steps
                look = Check(solver.done, seconds, seen.energy, *measures)
                # Held between its neighbours, so that the bounds rise to that of the result.
                self._bound = min(max(look.lower_bound, self._bound), check.lower_bound)
                self.show(look._replace(lower_bound=self._bound), seen)
            self._bound = check.lower_bound
            self.show(check._replace(seconds=self._ended), forked(score, start))

    def show(self, check: Check, score: Score) -> None:
        cartoon = partial(self._cartoon, check, score)
        self._callback(Step(lam=self._lam, **check._asdict(), _cartoon=cartoon))

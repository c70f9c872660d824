"""Remedies for extreme pixels, which steps that suit the other pixels hardly move."""

from __future__ import annotations

from collections.abc import Callable

from tvsolve._arrays import Array
from tvsolve._engine.ops import clip, grad, length, maximum, minimum, total, where
from tvsolve._engine.state import State, Sums
from tvsolve._solver import Solver

_GROWTH, _MOST_TRIALS = 4.0, 20  # of the length along the line
_SLOPE_GROWTH = 2.0  # steps follow u by at least this factor, and so change only finitely often


class _Cartoon(State):
    u: Array


def _variation(s: _Cartoon) -> Sums:
    return (total(length(grad(s.u))),)


def grown_slope(solver: Solver, slope: float) -> float:
    """The mean gradient that steps should follow: `slope`, or that of u if it is far larger.

    Deblurring spreads an extreme pixel into rings that are many times as high.
    """
    if not solver.problem.fences:
        return slope
    (variation,) = solver.work.run(_Cartoon(u=solver.state.u), _variation, wide=True)
    mean = variation / solver.problem.pixels
    return mean if mean > _SLOPE_GROWTH * slope else slope


def advance_with_search(solver: Solver, iterate: Callable[[int], None], steps: int) -> None:
    """Take the steps. Halfway, move the extreme pixels of u on for as long as the energy falls.

    Under a fidelity of bounded slope, a pixel travels at a constant speed, however far it has to
    go. Where the prior and the fidelity nearly balance, that speed is near 0.
    """
    fences, state, work = solver.problem.fences, solver.state, solver.work
    if not fences or steps < 2:
        iterate(steps)
        return
    before = work.copy(state.u)
    iterate(steps // 2)
    beyond = state.u - clip(state.u, *fences)
    move = where(abs(beyond) > 0.0, state.u - before, 0.0)
    if float(work.xp.max(abs(move))) > 0:
        # No pixel passes the fence that it is heading for, nor its value in f.
        low = minimum(state.u, where(beyond > 0.0, fences[1], solver.f))
        high = maximum(state.u, where(beyond < 0.0, fences[0], solver.f))

        def energy(u: Array) -> float:
            return solver.model.certify(solver, u, state.p).energy

        best, least = state.u, energy(state.u)
        for trial in range(_MOST_TRIALS):
            u = work.copy(clip(state.u + _GROWTH**trial * move, low, high))
            if not (value := energy(u)) < least:
                break
            best, least = u, value
        state.u = best
    iterate(steps - steps // 2)

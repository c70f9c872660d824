"""Enforces a bound on the size of v exactly, since a certificate needs a feasible point."""

from __future__ import annotations

from tvsolve._arrays import Array
from tvsolve._engine.ops import largest, length, total, where
from tvsolve._engine.state import State, Sums
from tvsolve._engine.workspace import Workspace
from tvsolve._problem import Problem

ULP = {"float32": 2.0**-23, "float64": 2.0**-52}
_GROWTH = 8  # of the margin, each time that rounding has undone a pull toward f


class _Removed(State):
    f: Array
    u: Array
    known: Array | None
    keep: float = 1.0


def _sizes(s: _Removed) -> Sums:
    size = length(s.f - s.u) if s.known is None else s.known * length(s.f - s.u)
    return largest(size), total(size)


def _shrink_toward_f(s: _Removed) -> None:
    pulled = s.f - s.keep * (s.f - s.u)
    s.u = pulled if s.known is None else where(s.known > 0.0, pulled, s.u)


def enforce(
    work: Workspace, problem: Problem, u: Array, limit: float, *, on_average: bool
) -> tuple[Array, float]:
    """Move u toward f until the largest or mean |v| is within the limit. Returns that size too."""
    state, margin = _Removed(f=problem.f, u=u, known=problem.known), ULP[work.dtype]
    while True:
        top, summed = work.run(state, _sizes, wide=True)
        size = summed / problem.known_pixels if on_average else top
        if size <= limit or not size < float("inf"):
            return state.u, size
        if state.keep == 0:  # f itself does not fit this precision
            state.u = work.copy(state.u, "float64")
        state.keep = max(limit / size - margin, 0.0)
        work.run(state, _shrink_toward_f, wide=True)
        margin *= _GROWTH

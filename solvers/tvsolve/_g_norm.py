"""Meyer's G-norm, between two proved bounds."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

from tvsolve import _loop
from tvsolve._arrays import Array
from tvsolve._certificates.fields import centred
from tvsolve._engine.clock import clock
from tvsolve._errors import ConvergenceWarning, number
from tvsolve._frame import planar
from tvsolve._methods.least_flux import LeastFlux
from tvsolve._models.base import Model
from tvsolve._problem import Problem
from tvsolve._solver import Solver

_TOLERANCES = (0.1, 0.02, 0.004, 0.001)  # tried in turn, until the bounds are on one side of λ


class _Norm(Model):
    name = "g_norm"


class _Bracket:
    """Bounds on the G-norm of an image less its mean, which can be narrowed."""

    def __init__(self, problem: Problem) -> None:
        self.scale = problem.spread
        unit = centred(problem.data("float64")) / self.scale
        self.solver: Solver = LeastFlux(_Norm(), Problem(unit, problem.frame, problem.threads), 1.0, "float32")
        self.solver.begin([])
        self.lower, self.upper, self.tol = 0.0, float("inf"), float("inf")

    def narrow(self, tol: float) -> None:
        if tol < self.tol and self.solver.done < self.solver.patience:
            self.solver, _, checks = _loop.run(self.solver, tol, None, clock.now())
            self.lower, self.upper = (self.scale * x for x in (checks[-1].lower_bound, checks[-1].energy))
            self.tol = checks[-1].gap


def is_within(problem: Problem, radius: float) -> bool:
    """Whether a field proves that ‖f - mean‖_G ≤ radius."""
    bracket = problem.once("G-norm", lambda: _Bracket(problem))
    for tol in _TOLERANCES:
        if bracket.lower <= radius < bracket.upper:
            bracket.narrow(tol)
    return bracket.upper <= radius


def g_norm_bounds(
    v: Array,
    *,
    tol: float = 1e-3,
    channel_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
) -> tuple[float, float]:
    """A lower and an upper bound on `‖v‖_G`, within `tol` of each other, relatively.

    `‖v‖_G` is the least `max|g|` of a field with `div g = v`. Only an image of zero mean has one,
    so the mean of each channel is removed first. The other arguments are as for `decompose`.
    """
    tol = number("tol", tol, 0, strict=True)
    problem = Problem(*planar(v, channel_axis, "v", axes, spacing))
    if problem.known is not None:
        raise ValueError("v has missing (NaN) pixels, and so no G-norm: set them to 0 first")
    if problem.tv == 0:
        return 0.0, 0.0
    bracket = _Bracket(problem)
    bracket.narrow(tol)
    if bracket.tol > tol:
        message = f"the bounds on the G-norm are still {bracket.tol:.1e} apart: raise tol from {tol:g}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return bracket.lower, bracket.upper


def g_norm(
    v: Array,
    *,
    tol: float = 1e-3,
    channel_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
) -> float:
    """Meyer's norm of `v` less its mean: the middle of `g_norm_bounds`.

    Examples
    --------
    >>> import tvsolve
    >>> round(tvsolve.g_norm([[1.0, 1.0, -1.0, -1.0]]), 2)
    2.0
    """
    return sum(g_norm_bounds(v, tol=tol, channel_axis=channel_axis, axes=axes, spacing=spacing)) / 2

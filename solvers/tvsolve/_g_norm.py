"""Computes Meyer's G-norm, with certified lower and upper bounds."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

from tvsolve._arrays import Array
from tvsolve._errors import ConvergenceWarning, number
from tvsolve._frame import planar
from tvsolve._models.bracket import Bracket
from tvsolve._problem import Problem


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
    bracket = Bracket(problem)
    bracket.narrow(tol)
    if bracket.tol > tol:
        message = (
            f"the bounds on the G-norm are still {bracket.tol:.1e} apart: raise tol from {tol:g}"
        )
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

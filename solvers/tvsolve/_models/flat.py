"""Detects a constant solution, which `rof` and the G models have for λ ≥ ‖f - mean‖_G."""

from __future__ import annotations

import math

from tvsolve._arrays import Array
from tvsolve._certificates.fields import cosine_of, longest, with_divergence
from tvsolve._problem import Problem


def flux_length(problem: Problem) -> float:
    """An upper bound on the G-norm, from the field of least energy."""

    def measure() -> float:
        work = problem.workspace("float64")
        zero = work.zero_field(problem.shape)
        return longest(work, with_divergence(work, cosine_of(problem), zero, problem.f))

    return problem.once("flux length", measure)


def _cut_bound(problem: Problem) -> float:
    """A cheap lower bound on the G-norm: what lies to one side of a cut must flow across it."""
    xp, bounds, axes = problem.xp, [], range(1, len(problem.shape))
    for axis, weight in zip(axes, problem.grid.weights, strict=True):
        others = tuple(other for other in axes if other != axis)
        area = math.prod(problem.shape[other] for other in others)
        sums = xp.sum(problem.f, axis=others, keepdims=True, dtype=xp.float64)
        flux = xp.cumulative_sum(sums / area - problem.means, axis=axis)
        bounds.append(float(xp.max(xp.abs(flux))) / weight)
    return max(bounds)


def may_flatten(problem: Problem, lam: float) -> bool:
    """Whether λ may be at or above the G-norm, judged by two cheap lower bounds."""
    least = problem.contrast**2 / problem.slope  # ‖f - mean‖²/TV(f)
    return lam >= least and lam >= problem.once("cut bound", lambda: _cut_bound(problem))


def mean_image(problem: Problem) -> Array:
    """The image of the channel means. An iteration would need about a step for each pixel."""
    return problem.workspace("float64").zeros(problem.shape) + problem.means

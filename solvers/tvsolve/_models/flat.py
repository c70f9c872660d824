"""The end of the scale: from λ = ‖f - mean‖_G on, `rof` and the G models leave only the mean."""

from __future__ import annotations

from tvsolve._arrays import Array
from tvsolve._models.deblurring import longest
from tvsolve._operators.transforms import Cosine, with_divergence
from tvsolve._problem import Problem


def _flux_length(problem: Problem) -> float:
    work = problem.workspace("float64")
    zero = work.zeros((2, *problem.shape))
    return longest(work, with_divergence(work, Cosine(problem.shape[1:]), zero, problem.f))


def _cut_bound(problem: Problem) -> float:
    """A cheap lower bound on the G-norm: what lies to one side of a line must flow across it."""
    xp, bounds = problem.xp, []
    for axis in (1, 2):
        lines = xp.sum(problem.f, axis=axis, dtype=xp.float64) / problem.shape[axis]
        flux = xp.cumulative_sum(lines - problem.means[:, :, 0], axis=1)
        bounds.append(float(xp.max(xp.abs(flux))))
    return max(bounds)


def flat_cartoon(problem: Problem, lam: float) -> Array | None:
    """The mean of f, in float64, if a field proves that ‖f - mean‖_G ≤ λ.

    An iteration would need about as many steps as the image has pixels to get there.
    """
    least = problem.contrast**2 / problem.slope  # ‖f - mean‖²/TV(f) is below the G-norm
    if lam < least or lam < problem.once("cut bound", lambda: _cut_bound(problem)):
        return None
    if lam < problem.once("flux length", lambda: _flux_length(problem)):
        return None
    return problem.workspace("float64").zeros(problem.shape) + problem.means

"""Total variation with the likelihood of photon counts."""

from __future__ import annotations

from tvsolve._arrays import Array
from tvsolve._errors import NotApplicableError
from tvsolve._models.deblurring import DeblurringModel
from tvsolve._models.registry import register
from tvsolve._problem import Bounds, Problem
from tvsolve._terms.fidelities import KullbackLeibler
from tvsolve._units import Units


@register
class Poisson(DeblurringModel):
    """`TV(u) + Σ(Ku - f + f log(f/Ku))/λ` with `u ≥ 0`, for an `f` proportional to counts.

    Both terms grow in proportion to `f`, so λ does not depend on its scale.

    Examples
    --------
    The bright side of an edge moves further than the dark side.

    >>> import tvsolve
    >>> tvsolve.decompose([3.0, 12.0], "poisson", 0.25, axes="x", tol=1e-9).u.round(2)
    array([4. , 9.6])

    References
    ----------
    Le, Chartrand and Asaki (2007), "A variational approach to reconstructing images corrupted by
    Poisson noise".
    """

    name = "poisson"
    summary = "Photon noise, which grows with the signal"
    formula = "TV(u) + Σ(Ku - f + f·log(f/Ku))/λ with u ≥ 0"
    lam_meaning = "a disc of radius r loses about 2λ/r of its own brightness"
    lam_conversion = "On any scale, TV + βΣ(u - f log u) has lam = 1/β."
    grid = (0.01, 4.0, 25)
    blur_grid = (1e-3, 0.3, 20)
    rule = "sure"
    cost = 4.0
    memory = 12.0
    balance = 1.0
    force_penalty = (6.0, 4.0)  # the curvature is far above its mean where few photons arrive

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.blur is not None and self.blur.min() < 0:
            raise ValueError("poisson needs a blur with no negative entry: set those to 0")

    def lam_power(self) -> float:
        return 0.0

    def lam_factor(self, units: Units) -> float:
        """The grid's factor, which a camera's offset lowers, as λ is relative to brightness."""
        return units.scale / (units.scale + 2 * max(units.offset, 0))

    def fidelity(self) -> KullbackLeibler:
        return KullbackLeibler()

    def check_values(self, least: float) -> None:
        if least < 0:
            raise NotApplicableError(
                f"poisson needs counts, and f goes down to {least:.3g}: set negative values to 0, "
                "add back an offset that was subtracted, or use rof"
            )

    def checked_bounds(self, bounds: Bounds) -> Bounds:
        low, high = bounds
        if high is not None and high <= 0:
            raise ValueError(f"poisson needs u above 0, so its upper bound cannot be {high:g}")
        return max(low or 0.0, 0.0), high

    def first_step(self, problem: Problem, lam: float) -> float:
        return 0.25 * min(problem.slope, lam * max(problem.centre, problem.slope) or problem.slope)

    def curvature(self, problem: Problem, lam: float) -> float:
        return 1 / (lam * max(problem.centre, problem.slope))

    def movable(self, problem: Problem) -> Array:
        """The pixels with counts, or all of a dark channel: at 0 the multiplier is at its limit."""
        xp, f = problem.xp, problem.f
        known = 1.0 if problem.known is None else problem.known
        return known * xp.astype((f > 0) | (problem.means == 0), xp.float32)

"""Total variation with an Lᵖ fidelity."""

from __future__ import annotations

from typing import ClassVar

from tvsolve._errors import number
from tvsolve._methods.dual_ascent import PowerProjectedGradient
from tvsolve._methods.primal_dual import PrimalDual
from tvsolve._models.pointwise import PointwiseModel
from tvsolve._models.registry import register
from tvsolve._problem import Problem
from tvsolve._solver import Methods
from tvsolve._terms.fidelities import Power


@register
class TvLp(PointwiseModel):
    """`TV(u) + Σ|f - u|ᵖ/(pλ)`, for `p` above 1.

    Examples
    --------
    >>> import tvsolve
    >>> tvsolve.decompose([0, 1.0], "tv_lp", 0.04, axes="x", p=3, tol=1e-9).u.round(3)
    array([0.2, 0.8])

    References
    ----------
    Weiss, Aubert and Blanc-Féraud (2006), "Some applications of ℓ∞-constraints in image
    processing", section 6.1.
    """

    name = "tv_lp"
    summary = "Between tv_l1 (p near 1), rof (p = 2) and tv_linf (large p)"
    formula = "TV(u) + Σ|f - u|ᵖ/(pλ)"
    lam_meaning = "a disc of radius r loses (2λ/r)^(1/(p-1)) of its contrast"
    lam_conversion = "On the 0-1 scale, TV + λΣ|v|ᵖ has lam = 1/(pλ)."
    cost = 3.0
    balance = 0.3
    methods: ClassVar[Methods] = {"auto": PrimalDual, "projected_gradient": PowerProjectedGradient}

    p: float = 1.5

    def __post_init__(self) -> None:
        self.p = number("p", self.p, 1, strict=True)

    def grid_ends(self) -> tuple[float, float, int]:
        """The default grid, from a lone pixel losing 0.005 to a disc of radius 12 losing 0.07."""
        return 0.3 * 0.005 ** (self.p - 1), 6 * 0.07 ** (self.p - 1), 25

    def lam_power(self) -> float:
        return self.p - 1

    def fidelity(self) -> Power:
        return Power(self.p)

    def first_step(self, problem: Problem, lam: float) -> float:
        return 0.15 * problem.slope

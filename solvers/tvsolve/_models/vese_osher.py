"""Vese and Osher's model, which penalises texture by an Lᵖ norm of its flux."""

from __future__ import annotations

from typing import ClassVar

from tvsolve._arrays import Array
from tvsolve._certificates.flux import certify_lp
from tvsolve._certificates.score import Score
from tvsolve._errors import number
from tvsolve._methods.lp_flux import LpFluxAdmm
from tvsolve._models.flux import FluxModel
from tvsolve._models.registry import register
from tvsolve._problem import Problem
from tvsolve._solver import LEAST_LAM, Methods, Solver
from tvsolve._units import Units


@register
class VeseOsher(FluxModel):
    """`TV(u) + ‖f - u - div g‖²/(2α) + (N/λ)(Σ|g|ᵖ/N)^(1/p)` over u and g, with `v = div g`.

    As `p` grows, the last term approaches that of `dual_norm`.

    Examples
    --------
    A flux of 1 across an edge costs 1/λ, and removes 2 from its height.

    >>> import tvsolve
    >>> result = tvsolve.decompose([0, 1.0], "vese_osher", 1.0, axes="x", tol=1e-9)
    >>> result.u.round(3)
    array([0.5, 0.5])

    References
    ----------
    Vese and Osher (2003), "Modeling textures with total variation minimization and oscillating
    patterns in image processing".
    """

    name = "vese_osher"
    summary = "The first practical form of Meyer's model, with an Lᵖ norm of the flux"
    formula = "TV(u) + ‖f - u - div g‖²/(2α) + (N/λ)(Σ|g|ᵖ/N)^(1/p)"
    lam_meaning = "stripes narrower than about 2√λ go to v, whatever their contrast"
    lam_conversion = (
        "On the 0-255 scale, TV + λ‖f - u - v‖² + μ‖g‖_p has lam = N^(1-1/p)/μ, "
        "and alpha = 1/(510λ)."
    )
    grid = (0.2, 40.0, 14)
    yields_name = True
    methods: ClassVar[Methods] = {"auto": LpFluxAdmm}

    p: float = 1.0
    alpha: float = 1 / 255

    def __post_init__(self) -> None:
        self.p, self.alpha = number("p", self.p, 1), number("alpha", self.alpha, 0, strict=True)

    def rule_curve(self, rule: str) -> str:
        return "v_std" if rule == "discrepancy" else "lam"

    def lam_power(self) -> float:
        return 0.0

    def defaults_in(self, units: Units) -> dict[str, float]:
        return {"alpha": self.alpha * units.scale}

    @property
    def residual_weight(self) -> float:
        return self.alpha

    def budget(self, problem: Problem, lam: float) -> float:
        return problem.pixels / (lam or LEAST_LAM)

    def certify_flux(
        self, solver: Solver, g: Array, p: Array, *, residual: Array = None, u: Array = None
    ) -> Score:
        lam = solver.lam or LEAST_LAM
        return certify_lp(solver.work, solver.problem, lam, self.p, self.alpha, (g, residual), p)

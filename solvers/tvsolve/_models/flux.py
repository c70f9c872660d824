"""The models that bound Meyer's G-norm of v: the least max|g| with div g = v."""

from __future__ import annotations

import dataclasses
from typing import ClassVar, Self

from tvsolve._arrays import Array
from tvsolve._certificates import flux
from tvsolve._certificates.score import Score
from tvsolve._errors import number
from tvsolve._methods.alternating import AlternatingProjection
from tvsolve._methods.flat_residual import FlatResidual
from tvsolve._methods.flux_admm import FluxAdmm
from tvsolve._methods.subgradient import FluxSubgradient
from tvsolve._models.base import Model
from tvsolve._models.bracket import is_within
from tvsolve._models.flat import flux_length, may_flatten, mean_image
from tvsolve._models.registry import register
from tvsolve._problem import Problem
from tvsolve._solver import Methods, Solver
from tvsolve._units import Units


@dataclasses.dataclass(eq=False)
class FluxModel(Model):
    lam_meaning = "the largest G-norm of v, which is also that of rof's v at the same λ"
    lam_conversion = "On the 0-255 scale, ‖v‖_G ≤ μ has lam = μ/255; on 0-1 it is as printed."
    grid = (0.004, 0.3, 16)
    rule = "from_rof"
    cost = 200.0
    memory = 44.0
    features = frozenset({"volumes"})

    def rule_curve(self, rule: str) -> str:
        return "v_gnorm" if rule == "discrepancy" else "lam"

    @property
    def residual_weight(self) -> float:
        return 0.0

    def has_residual(self) -> bool:
        return self.residual_weight > 0

    def budget(self, problem: Problem, lam: float) -> float | None:
        """The weight of ‖v‖_G where it is a penalty; None where it is bounded by λ."""
        return None

    def flattened(self, problem: Problem, lam: float) -> Score | None:
        if self.budget(problem, lam or 1.0) is not None or not may_flatten(problem, lam):
            return None
        if lam < flux_length(problem) and not is_within(problem, lam):
            return None
        return Score(0.0, mean_image(problem), g_norm=lam)

    def certify_flux(
        self, solver: Solver, g: Array, p: Array, *, residual: Array = None, u: Array = None
    ) -> Score:
        work, problem, lam = solver.work, solver.problem, solver.lam
        budget, alpha = self.budget(problem, lam), self.residual_weight
        return flux.certify(
            work, problem, lam, g, p, budget=budget, alpha=alpha, residual=residual, u=u
        )


@register
class Meyer(FluxModel):
    """`TV(u)` with `‖f - u‖_G ≤ λ`.

    Examples
    --------
    >>> import tvsolve
    >>> tvsolve.decompose([0, 1.0], "meyer", 0.2, axes="x").u.round(3)
    array([0.2, 0.8])

    References
    ----------
    Meyer (2001), "Oscillating patterns in image processing and nonlinear evolution equations".
    Weiss, Aubert and Blanc-Féraud (2006), "Some applications of ℓ∞-constraints in image
    processing", section 5.
    """

    name = "meyer"
    summary = "Meyer's model, solved exactly: oscillation is free up to a bound"
    formula = "TV(u) with ‖f - u‖_G ≤ λ"
    methods: ClassVar[Methods] = {"auto": FluxAdmm, "subgradient": FluxSubgradient}


@register
class A2bc(FluxModel):
    """`TV(u) + ‖f - u - v‖²/(2α)` with `‖v‖_G ≤ λ`.

    Examples
    --------
    >>> import tvsolve
    >>> result = tvsolve.decompose([0, 1.0], "a2bc", 0.2, axes="x", alpha=0.1, tol=1e-9)
    >>> result.u.round(3), result.v.round(3)
    (array([0.3, 0.7]), array([-0.2,  0.2]))

    References
    ----------
    Aujol, Aubert, Blanc-Féraud and Chambolle (2005), "Image decomposition into a bounded variation
    component and an oscillating component".
    """

    name = "a2bc"
    summary = "Meyer's model with a small residual beside u and v"
    formula = "TV(u) + ‖f - u - v‖²/(2α) with ‖v‖_G ≤ λ"
    methods: ClassVar[Methods] = {"auto": FluxAdmm, "alternating": AlternatingProjection}

    flat_cartoon = False

    alpha: float = 1 / 255

    def __post_init__(self) -> None:
        self.alpha = number("alpha", self.alpha, 0, strict=True)

    def defaults_in(self, units: Units) -> dict[str, float]:
        return {"alpha": self.alpha * units.scale}

    def fitted(self, problem: Problem) -> Self:
        """Detect a constant cartoon: α is beyond the residual's G-norm, at most twice that of f."""
        cheap = problem.tv and may_flatten(problem, self.alpha)
        self.flat_cartoon = bool(cheap and self.alpha >= 2 * flux_length(problem))
        return self

    def algorithm(self, method: str) -> type[Solver]:
        return FlatResidual if self.flat_cartoon and method == "auto" else super().algorithm(method)

    @property
    def residual_weight(self) -> float:
        return self.alpha

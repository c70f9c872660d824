"""Total variation with an L¹ fidelity."""

from __future__ import annotations

import dataclasses
from typing import ClassVar

from tvsolve._certificates.score import Score
from tvsolve._engine.ops import clamp
from tvsolve._errors import number
from tvsolve._methods.alternating import AlternatingThreshold
from tvsolve._methods.primal_dual import PrimalDual
from tvsolve._models.base import Model
from tvsolve._models.pointwise import PointwiseModel
from tvsolve._models.registry import register
from tvsolve._problem import Problem
from tvsolve._solver import Methods, Solver
from tvsolve._terms.fidelities import Absolute


@dataclasses.dataclass(eq=False)
class L1Model(Model):
    """Σ|f - u|/λ; or, with alpha > 0, ‖f - u - v‖²/(2 alpha) + Σ|v|/λ."""

    lam_conversion = "On any scale, TV + λ‖v‖₁ has lam = 1/λ; on the 0-255 scale alpha = α/255."
    rule = "corr_jump"

    alpha: float = 0.0

    def __post_init__(self) -> None:
        self.alpha = number("alpha", self.alpha, 0)

    def lam_power(self) -> float:
        return 0.0

    def has_residual(self) -> bool:
        return self.alpha > 0

    def algorithm(self, method: str) -> type[Solver]:
        if method == "alternating" and not self.alpha:
            raise ValueError(f"{self.name} by alternating needs alpha above 0, such as 0.004")
        return super().algorithm(method)

    def fidelity(self) -> Absolute:
        return Absolute(self.alpha)

    def finish(self, score: Score, problem: Problem, lam: float) -> Score:
        if not self.alpha:
            return score
        removed = problem.f - score.u
        with problem.grid.active():
            v = removed - clamp(removed, self.alpha / lam) if lam else 0 * removed
        return score._replace(v=v)


@register
class TvL1(L1Model, PointwiseModel):
    """`TV(u) + Σ|f - u|/λ`, or with `alpha` above 0, `TV(u) + ‖f - u - v‖²/(2α) + Σ|v|/λ`.

    Examples
    --------
    A narrow shape goes whole, and a wide one keeps all its contrast.

    >>> import tvsolve
    >>> f = [0, 0, 0, 9.0, 0, 0, 0, 1, 1, 1]
    >>> abs(tvsolve.decompose(f, "tv_l1", 1.0, axes="x", tol=1e-9).u.round(3))
    array([0., 0., 0., 0., 0., 0., 0., 1., 1., 1.])

    References
    ----------
    Chan and Esedoglu (2005), "Aspects of total variation regularized L¹ function approximation".
    Aujol, Gilboa, Chan and Osher (2006), "Structure-texture image decomposition: modeling,
    algorithms, and parameter selection".
    """

    name = "tv_l1"
    summary = "Salt-and-pepper noise, or small shapes whatever their contrast"
    formula = "TV(u) + Σ|f - u|/λ"
    lam_meaning = "a length in pixels: discs of radius below 2λ are removed whole"
    grid = (0.28, 6.0, 20)
    cost = 15.0
    methods: ClassVar[Methods] = {"auto": PrimalDual, "alternating": AlternatingThreshold}

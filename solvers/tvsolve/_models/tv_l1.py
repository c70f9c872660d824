"""Total variation with an L¹ fidelity."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

from tvsolve._engine.ops import clamp
from tvsolve._engine.workspace import Workspace
from tvsolve._errors import number
from tvsolve._methods.alternating import AlternatingThreshold
from tvsolve._methods.primal_dual import PrimalDual
from tvsolve._methods.solver import Parts, Solver
from tvsolve._models.base import Model
from tvsolve._models.pointwise import PointwiseModel
from tvsolve._registry import register
from tvsolve._terms import Absolute


def _soft_threshold(s: Any) -> None:
    s.v = s.given - s.u - clamp(s.given - s.u, s.fit.alpha / s.inner_lam)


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

    def _parts(self, work: Workspace) -> Parts:
        if not self.alpha:
            return Parts(work.u)
        work.run(_soft_threshold)
        return Parts(work.u, v=work.v)


@register
class TvL1(L1Model, PointwiseModel):
    name = "tv_l1"
    summary = "Salt-and-pepper noise, or small shapes whatever their contrast"
    formula = "TV(u) + Σ|f - u|/λ"
    lam_meaning = "a length in pixels: discs of radius below 2λ are removed whole"
    grid = (0.28, 6.0, 20)
    cost = 15.0
    methods: ClassVar[Mapping[str, type[Solver]]] = {
        "auto": PrimalDual,
        "alternating": AlternatingThreshold,
    }

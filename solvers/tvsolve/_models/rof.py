"""Rudin, Osher and Fatemi's model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from tvsolve._engine.workspace import Workspace
from tvsolve._methods.primal_dual import Accelerated
from tvsolve._methods.solver import Parts, Solver
from tvsolve._models.pointwise import PointwiseModel
from tvsolve._registry import register
from tvsolve._terms import Quadratic


@register
class Rof(PointwiseModel):
    name = "rof"
    summary = "The classic: Gaussian noise, or texture of no particular kind"
    formula = "TV(u) + ‖f - Ku‖²/(2λ)"
    lam_meaning = "a disc of radius r loses 2λ/r of its contrast"
    lam_conversion = (
        "On the 0-255 scale, TV + ‖v‖²/(2λ) has lam = λ/255, and TV + λ‖v‖² has lam = 1/(510λ)."
    )
    grid = (0.5 / 255, 0.5 / 255 / 0.9**49, 50)
    cost = 1.0
    memory = 12.0
    methods: ClassVar[Mapping[str, type[Solver]]] = {"auto": Accelerated}

    blur: Any = None

    def fidelity(self) -> Quadratic:
        return Quadratic()

    def _parts(self, work: Workspace) -> Parts:
        return Parts(work.u, g_norm=work.lam)

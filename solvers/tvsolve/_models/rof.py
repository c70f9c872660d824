"""Rudin, Osher and Fatemi's model, with or without blur."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from tvsolve._engine.ops import dot, grad, length, square, total
from tvsolve._engine.workspace import Workspace
from tvsolve._errors import flag
from tvsolve._methods.deblur import DeblurAdmm
from tvsolve._methods.dual_ascent import Chambolle, ProjectedGradient
from tvsolve._methods.flows import GradientDescent
from tvsolve._methods.primal_dual import Accelerated
from tvsolve._methods.solver import Parts, Score, Solver
from tvsolve._models.deblurring import BlurModel
from tvsolve._models.flat import flat_cartoon
from tvsolve._models.pointwise import PointwiseModel
from tvsolve._problem import Problem
from tvsolve._registry import register
from tvsolve._terms import Quadratic


def _deblurred_terms(s: Any) -> Any:
    gradient = grad(s.u)
    return (
        total(length(gradient) + square(s.given - s.ku) * (0.5 / s.lam)),
        total(length(gradient) - dot(s.p, gradient)),
        total(-dot(s.given, s.w)),
        total(square(s.w) * (0.5 * s.lam)),
    )


@register
class Rof(PointwiseModel, BlurModel):
    name = "rof"
    summary = "The classic: Gaussian noise, blur, or texture of no particular kind"
    formula = "TV(u) + ‖f - Ku‖²/(2λ)"
    lam_meaning = "a disc of radius r loses 2λ/r of its contrast"
    lam_conversion = (
        "On the 0-255 scale, TV + ‖v‖²/(2λ) has lam = λ/255, and TV + λ‖v‖² has lam = 1/(510λ)."
    )
    grid = (0.5 / 255, 0.5 / 255 / 0.9**49, 50)
    cost = 1.0
    memory = 12.0
    balance = 1.0
    methods: ClassVar[Mapping[str, type[Solver]]] = {
        "auto": Accelerated,
        "chambolle": Chambolle,
        "projected_gradient": ProjectedGradient,
        "gradient_descent": GradientDescent,
    }

    modified: bool = False  # read by gradient_descent alone: the minimiser is the same

    def __post_init__(self) -> None:
        super().__post_init__()
        self.modified = flag("modified", self.modified)

    def grid_ends(self) -> tuple[float, float, int]:
        return self.grid if self.blur is None else (2e-4, 0.1, 20)

    def algorithm(self, method: str) -> type[Solver]:
        algorithm = super().algorithm(method)
        if self.blur is None or method == "gradient_descent":
            return algorithm
        if method != "auto":
            raise ValueError(f"rof with blur has no method {method}: use auto or gradient_descent")
        return DeblurAdmm

    def flattened(self, problem: Problem, lam: float) -> tuple[Parts, float] | None:
        if self.blur is not None or (u := flat_cartoon(problem, lam)) is None:
            return None
        return Parts(u, g_norm=lam), float(problem.xp.sum((problem.f - u) ** 2)) / (2 * lam)

    def fidelity(self) -> Quadratic:
        return Quadratic()

    def _score(self, work: Workspace, problem: Problem) -> Score:
        if self.blur is None:
            return super()._score(work, problem)
        deblurring = self.deblurring(problem)
        work.ku = deblurring.convolution(work.copy(work.u, "float64"))
        w, longest = deblurring.dual_pair(work, (work.ku - problem.f) / work.lam)
        energy, prior_gap, linear, quadratic = work.run(_deblurred_terms, wide=True, w=w)
        scale = 1 / max(longest, 1.0)
        return Score(energy, scale * linear - scale**2 * quadratic, prior_gap)

    def _parts(self, work: Workspace) -> Parts:
        if self.blur is None:
            return Parts(work.u, g_norm=work.lam)
        return Parts(work.u, ku=work.ku)

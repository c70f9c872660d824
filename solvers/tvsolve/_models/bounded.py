"""Weiss, Aubert and Blanc-Féraud's models, which bound the size of v."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

from tvsolve._engine.ops import largest, length, total
from tvsolve._engine.workspace import Workspace
from tvsolve._errors import number
from tvsolve._methods.dual_ascent import SurfaceProjectedGradient
from tvsolve._methods.primal_dual import BallPrimalDual, PrimalDual, TetheredPrimalDual
from tvsolve._methods.solver import Score, Solver
from tvsolve._methods.subgradient import BallSubgradient, BoxSubgradient
from tvsolve._models.pointwise import PointwiseModel
from tvsolve._problem import Problem
from tvsolve._registry import register
from tvsolve._terms import Absolute, Bounded, Fidelity, Surface
from tvsolve._units import Units

_ULP = {"float32": 2.0**-23, "float64": 2.0**-52}


def _sizes(s: Any) -> Any:
    size = length(s.given - s.u)
    return largest(size), total(size)


def _pull_back(s: Any) -> None:
    s.u = s.given - s.keep * (s.given - s.u)


@dataclasses.dataclass(eq=False)
class BoundedModel(PointwiseModel):
    lam_conversion = "The bound α of the paper is lam on the 0-1 scale; on 0-255, lam = α/255."
    cost = 12.0

    def fidelity(self) -> Fidelity:
        return Bounded()

    def _first_step(self, problem: Problem, lam: float) -> float:
        return 0.2 * min(lam, problem.contrast)

    def _install(self, work: Workspace, problem: Problem) -> None:
        super()._install(work, problem)
        # Stepping a rounding error inside the bound spares most calls of `_pull_back`.
        work.inner_lam = max(work.lam - _ULP[work.dtype] * (problem.peak + work.lam), 0.0)

    def _size(self, work: Workspace, problem: Problem) -> float:
        return work.run(_sizes, wide=True)[0]

    def _enforce(self, work: Workspace, problem: Problem) -> float:
        """Move u toward f until the bound holds exactly, and return the size of v."""
        margin = _ULP[work.dtype]
        while (size := self._size(work, problem)) > work.lam and margin < 16:
            work.run(_pull_back, wide=True, keep=max(work.lam / size - margin, 0.0))
            margin *= 8
        return size

    def _score(self, work: Workspace, problem: Problem) -> Score:
        self._enforce(work, problem)
        return super()._score(work, problem)


@register
class TvLinf(BoundedModel):
    name = "tv_linf"
    summary = "Bounded noise, such as uniform noise"
    formula = "TV(u) with max|f - u| ≤ λ"
    lam_meaning = "the most that any pixel may change"
    grid = (0.015, 0.2, 16)
    rule = "discrepancy"
    methods: ClassVar[Mapping[str, type[Solver]]] = {
        "auto": TetheredPrimalDual,
        "subgradient": BoxSubgradient,
    }


@register
class SurfaceLinf(BoundedModel):
    name = "surface_linf"
    summary = "Quantisation: it restores slopes where total variation would leave steps"
    formula = "Σ(√(|∇u|² + ε²) - ε) with max|f - u| ≤ λ"
    lam_meaning = "the most that any pixel may change; half the quantisation step"
    grid = (0.015, 0.2, 16)
    rule = "discrepancy"
    cost = 5.0
    balance = 8.0
    methods: ClassVar[Mapping[str, type[Solver]]] = {
        "auto": PrimalDual,
        "projected_gradient": SurfaceProjectedGradient,
    }

    epsilon: float = 1.0

    def __post_init__(self) -> None:
        self.epsilon = number("epsilon", self.epsilon, 0, strict=True)

    def defaults_in(self, units: Units) -> dict[str, float]:
        return {"epsilon": self.epsilon * units.scale}

    def _prior(self) -> Surface:
        return Surface(self.epsilon)

    def _first_step(self, problem: Problem, lam: float) -> float:
        return super()._first_step(problem, lam) + self.epsilon


@register
class TvL1Ball(BoundedModel):
    name = "tv_l1_ball"
    summary = "tv_l1, set by how much it removes rather than by scale"
    formula = "TV(u) with Σ|f - u| ≤ λN"
    lam_meaning = "the mean absolute change of a pixel"
    lam_conversion = "On the 0-1 scale, the bound Σ|v| ≤ λ has lam = λ/N, for N pixels."
    grid = (0.001, 0.05, 20)
    rule = "corr_jump"
    cost = 30.0
    methods: ClassVar[Mapping[str, type[Solver]]] = {
        "auto": BallPrimalDual,
        "subgradient": BallSubgradient,
    }

    def fidelity(self) -> Absolute:
        return Absolute()

    def _first_step(self, problem: Problem, lam: float) -> float:
        return 0.5 * problem.slope

    def _size(self, work: Workspace, problem: Problem) -> float:
        return work.run(_sizes, wide=True)[1] / problem.pixels

    def _score(self, work: Workspace, problem: Problem) -> Score:
        """For any multiplier m, the bound of tv_l1 at λ = 1/m, less m λN, is a bound here."""
        size = self._enforce(work, problem)
        multiplier = max(work.multiplier, 1e-30)
        work.dual_lam = 1 / multiplier
        energy, bound, prior_gap = PointwiseModel._score(self, work, problem)
        price = multiplier * problem.pixels
        return Score(energy - price * size, bound - price * work.lam, prior_gap)

"""Weiss, Aubert and Blanc-Féraud's models, which bound the size of v."""

from __future__ import annotations

import dataclasses
from typing import ClassVar

from tvsolve._arrays import Array
from tvsolve._certificates import pointwise
from tvsolve._certificates.constrained import ULP, enforce
from tvsolve._certificates.score import Score
from tvsolve._errors import number
from tvsolve._methods.dual_ascent import SurfaceProjectedGradient
from tvsolve._methods.primal_dual import BallPrimalDual, HalpernPrimalDual, PrimalDual
from tvsolve._methods.subgradient import BallSubgradient, BoxSubgradient
from tvsolve._models.pointwise import PointwiseModel
from tvsolve._models.registry import register
from tvsolve._problem import Problem
from tvsolve._solver import LEAST_LAM, Methods, Solver
from tvsolve._terms.fidelities import Absolute, Bounded, Fidelity
from tvsolve._terms.priors import Surface
from tvsolve._units import Units


@dataclasses.dataclass(eq=False)
class BoundedModel(PointwiseModel):
    lam_conversion = "The bound α of the paper is lam on the 0-1 scale; on 0-255, lam = α/255."
    cost = 12.0

    def fidelity(self) -> Fidelity:
        return Bounded()

    def first_step(self, problem: Problem, lam: float) -> float:
        return 0.2 * min(lam or problem.slope, problem.contrast)

    def step_lam(self, problem: Problem, lam: float, dtype: str) -> float:
        """The bound less a rounding error, so that most iterates are feasible without repair."""
        return max(lam - ULP[dtype] * (problem.peak + lam), 0.0)

    def certify(self, solver: Solver, u: Array, p: Array) -> Score:
        u, _ = enforce(solver.work, solver.problem, u, solver.lam, on_average=False)
        return super().certify(solver, u, p)


@register
class TvLinf(BoundedModel):
    """`TV(u)` with `max|f - u| ≤ λ`.

    Examples
    --------
    >>> import tvsolve
    >>> tvsolve.decompose([0, 0.1, 1], "tv_linf", 0.2, axes="x").u[[0, 2]].round(3)
    array([0.2, 0.8])

    References
    ----------
    Weiss, Aubert and Blanc-Féraud (2006), "Some applications of ℓ∞-constraints in image
    processing", section 7.
    """

    name = "tv_linf"
    summary = "Bounded noise, such as uniform noise"
    formula = "TV(u) with max|f - u| ≤ λ"
    lam_meaning = "the most that any pixel may change"
    grid = (0.015, 0.2, 16)
    rule = "discrepancy"
    methods: ClassVar[Methods] = {"auto": HalpernPrimalDual, "subgradient": BoxSubgradient}


@register
class SurfaceLinf(BoundedModel):
    """`Σ(√(|∇u|² + ε²) - ε)` with `max|f - u| ≤ λ`: the least area of the graph of `u`.

    Examples
    --------
    A step within the bound becomes a straight slope.

    >>> import tvsolve
    >>> tvsolve.decompose([0, 0.4, 0.4, 0.8], "surface_linf", 0.1, axes="x", tol=1e-9).u.round(3)
    array([0.1, 0.3, 0.5, 0.7])

    References
    ----------
    Weiss, Aubert and Blanc-Féraud (2006), "Some applications of ℓ∞-constraints in image
    processing", section 7.4.
    """

    name = "surface_linf"
    summary = "Quantisation: it restores slopes where total variation would leave steps"
    formula = "Σ(√(|∇u|² + ε²) - ε) with max|f - u| ≤ λ"
    lam_meaning = "the most that any pixel may change; half the quantisation step"
    grid = (0.015, 0.2, 16)
    rule = "discrepancy"
    cost = 5.0
    balance = 8.0
    methods: ClassVar[Methods] = {
        "auto": PrimalDual,
        "projected_gradient": SurfaceProjectedGradient,
    }

    epsilon: float = 1.0

    def __post_init__(self) -> None:
        self.epsilon = number("epsilon", self.epsilon, 0, strict=True)

    def defaults_in(self, units: Units) -> dict[str, float]:
        return {"epsilon": self.epsilon * units.scale}

    def prior(self) -> Surface:
        return Surface(self.epsilon)

    def first_step(self, problem: Problem, lam: float) -> float:
        return super().first_step(problem, lam) + self.epsilon


@register
class TvL1Ball(BoundedModel):
    """`TV(u)` with `Σ|f - u| ≤ λN`, where N is the number of known pixels.

    Examples
    --------
    >>> import tvsolve
    >>> abs(tvsolve.decompose([0, 0, 1.0, 0, 0], "tv_l1_ball", 0.1, axes="x", tol=1e-9).u.round(3))
    array([0. , 0. , 0.5, 0. , 0. ])

    References
    ----------
    Weiss, Aubert and Blanc-Féraud (2006), "Some applications of ℓ∞-constraints in image
    processing", section 6.
    """

    name = "tv_l1_ball"
    summary = "tv_l1, set by how much it removes rather than by scale"
    formula = "TV(u) with Σ|f - u| ≤ λN"
    lam_meaning = "the mean absolute change of a pixel"
    lam_conversion = "On the 0-1 scale, the bound Σ|v| ≤ λ has lam = λ/N, for N pixels."
    grid = (0.001, 0.05, 20)
    rule = "corr_jump"
    cost = 30.0
    methods: ClassVar[Methods] = {"auto": BallPrimalDual, "subgradient": BallSubgradient}

    def fidelity(self) -> Absolute:
        return Absolute()

    def first_step(self, problem: Problem, lam: float) -> float:
        return 0.5 * problem.slope

    def certify(self, solver: Solver, u: Array, p: Array) -> Score:
        """Score by the bound of `tv_l1` at λ = 1/m, less mλN, which holds for any multiplier m."""
        work, problem = solver.work, solver.problem
        u, size = enforce(work, problem, u, solver.lam, on_average=True)
        multiplier = max(solver.tuning.get("multiplier", 0.0), LEAST_LAM)
        score = pointwise.certify(work, problem, self.pair(problem, 1 / multiplier, u, p))
        price = multiplier * problem.known_pixels
        energy, bound = score.energy - price * size, score.bound - price * solver.lam
        return score._replace(energy=energy, bound=bound)

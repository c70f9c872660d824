"""Meyer's G-norm as a penalty."""

from __future__ import annotations

from typing import ClassVar

from tvsolve._arrays import Array
from tvsolve._certificates.flux import certify_blurred
from tvsolve._certificates.score import Score
from tvsolve._methods.flux_admm import FluxAdmm
from tvsolve._methods.flux_deblur import DeblurFlux
from tvsolve._methods.uzawa import Uzawa
from tvsolve._models.deblurring import BlurModel
from tvsolve._models.flux import FluxModel
from tvsolve._models.registry import register
from tvsolve._problem import Problem
from tvsolve._solver import Methods, Solver
from tvsolve._terms.potentials import FlowSettings


@register
class DualNorm(FluxModel, BlurModel):
    """`TV(u) + (N/λ)‖f - Ku‖_G`, for an image of N pixels.

    Examples
    --------
    Like `tv_l1`, it keeps a shape whole or removes it whole.

    >>> import tvsolve
    >>> [tvsolve.decompose([0, 1.0], "dual_norm", lam, axes="x").u.round(2) + 0 for lam in (0.5, 2)]
    [array([0., 1.]), array([0.5, 0.5])]

    References
    ----------
    Le, Lieu and Vese (2005), "(Φ, Φ*) image decomposition models and minimization algorithms",
    equation 12.
    """

    name = "dual_norm"
    summary = "Meyer's model as a penalty, and with blur"
    formula = "TV(u) + (N/λ)‖f - Ku‖_G"
    lam_meaning = "the mean gradient of the dual image is at most 1/λ; it does not scale with f"
    lam_conversion = "On any scale, TV + λ‖v‖_G has lam = N/λ, for N pixels."
    grid = (0.4, 40.0, 14)
    blur_grid = (0.3, 5.0, 10)
    features = frozenset({"volumes", "blur"})
    methods: ClassVar[Methods] = {"auto": FluxAdmm, "uzawa": Uzawa}
    blur_solver = DeblurFlux

    def rule_curve(self, rule: str) -> str:
        return "v_gnorm"

    def lam_power(self) -> float:
        return 0.0

    def budget(self, problem: Problem, lam: float) -> float:
        return problem.pixels / lam

    def flow(self) -> FlowSettings:
        """The potential and the options of the Uzawa flow."""
        return FlowSettings()

    def certify_blurred(
        self, solver: Solver, primal: tuple[Array, Array], dual: tuple[Array, Array]
    ) -> Score:
        problem = solver.problem
        blur, budget = self.blurring(problem), self.budget(problem, solver.lam)
        return certify_blurred(solver.work, problem, blur, budget, primal, dual)

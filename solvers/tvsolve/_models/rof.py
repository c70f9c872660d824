"""Rudin, Osher and Fatemi's model, with or without blur."""

from __future__ import annotations

from typing import ClassVar

from tvsolve._certificates.score import Score
from tvsolve._errors import flag
from tvsolve._methods.dual_ascent import Chambolle, ProjectedGradient
from tvsolve._methods.flows import GradientDescent
from tvsolve._methods.primal_dual import PrimalDual
from tvsolve._models.deblurring import DeblurringModel
from tvsolve._models.flat import flux_length, may_flatten, mean_image
from tvsolve._models.registry import register
from tvsolve._problem import Problem
from tvsolve._solver import Methods


@register
class Rof(DeblurringModel):
    """`TV(u) + ‖f - Ku‖²/(2λ)`, where `TV(u) = Σ|∇u|` and K is the identity, `blur` or `operator`.

    `modified` is read by the method `gradient_descent` alone. The minimiser is the same.

    Examples
    --------
    Each side of an edge moves by λ over its width.

    >>> import tvsolve
    >>> tvsolve.decompose([0, 0, 1.0, 1], "rof", 0.2, axes="x", tol=1e-9).u.round(3)
    array([0.1, 0.1, 0.9, 0.9])

    References
    ----------
    Rudin, Osher and Fatemi (1992), "Nonlinear total variation based noise removal algorithms".
    """

    name = "rof"
    summary = "The classic: Gaussian noise, blur, or texture of no particular kind"
    formula = "TV(u) + ‖f - Ku‖²/(2λ)"
    lam_meaning = "a disc of radius r loses 2λ/r of its contrast"
    lam_conversion = (
        "On the 0-255 scale, TV + ‖v‖²/(2λ) has lam = λ/255, and TV + λ‖v‖² has lam = 1/(510λ)."
    )
    grid = (0.5 / 255, 0.5 / 255 / 0.9**49, 50)  # that of Aujol, Gilboa, Chan and Osher
    cost = 1.0
    memory = 12.0
    balance = 1.0
    features = DeblurringModel.features | {"operator"}
    methods: ClassVar[Methods] = {
        "auto": PrimalDual,
        "chambolle": Chambolle,
        "projected_gradient": ProjectedGradient,
        "gradient_descent": GradientDescent,
    }

    modified: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.modified = flag("modified", self.modified)

    def flattened(self, problem: Problem, lam: float) -> Score | None:
        if self.needs - {"volumes"} or not may_flatten(problem, lam) or lam < flux_length(problem):
            return None
        u = mean_image(problem)
        return Score(float(problem.xp.sum((problem.f - u) ** 2)) / (2 * lam), u)

    def finish(self, score: Score, problem: Problem, lam: float) -> Score:
        """Report λ as a bound on ‖v‖_G if unconstrained, since v is then λ div p with |p| ≤ 1."""
        return score if self.needs - {"volumes"} else score._replace(g_norm=lam)

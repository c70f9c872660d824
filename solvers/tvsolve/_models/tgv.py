"""Total generalised variation of the second order."""

from __future__ import annotations

from typing import ClassVar, Self

from tvsolve._arrays import Array
from tvsolve._certificates import tgv
from tvsolve._certificates.score import Score
from tvsolve._errors import number
from tvsolve._methods.second_order import TgvDeblur, TgvPrimalDual
from tvsolve._models.deblurring import DeblurringModel
from tvsolve._models.registry import register
from tvsolve._problem import Problem
from tvsolve._solver import Methods, Solver


@register
class Tgv(DeblurringModel):
    """`Σ|∇u - w| + ratio·Σ|Ew| + ‖f - Ku‖²/(2λ)`, over `u` and a field `w`.

    E is the symmetrised gradient. A ramp costs nothing, so slopes do not turn into steps, while an
    edge costs what it does under total variation.

    Examples
    --------
    >>> import tvsolve
    >>> tvsolve.decompose([1, 2, 3, 4.0], "tgv", 0.5, axes="x").u.round(2)
    array([1., 2., 3., 4.])

    References
    ----------
    Bredies, Kunisch and Pock (2010), "Total generalized variation".
    """

    name = "tgv"
    summary = "Noise on smooth shading: sharp edges, and slopes without steps"
    formula = "Σ|∇u - w| + ratio·Σ|Ew| + ‖f - Ku‖²/(2λ)"
    lam_meaning = "as for rof at edges; an even slope is left alone"
    lam_conversion = "On the 0-1 scale, α₁Σ|∇u - w| + α₀Σ|Ew| + ‖v‖²/2 has lam = α₁, ratio = α₀/α₁."
    grid = (0.004, 0.5, 25)
    rule = "sure"
    cost = 20.0
    memory = 44.0
    methods: ClassVar[Methods] = {"auto": TgvPrimalDual}
    blur_solver = TgvDeblur
    features = DeblurringModel.features - {"bounds"} | {"operator"}

    ratio: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.ratio = number("ratio", self.ratio, 0, strict=True)

    def supported(self) -> frozenset[str]:
        """Bounds too, with a blur or an operator: only that certificate has a place for them."""
        return super().supported() | ({"bounds"} if self._inverts() else set())

    def fitted(self, problem: Problem) -> Self:
        if problem.least_weight == 0:
            raise ValueError("tgv needs a tv_weight above 0: use a small weight, such as 0.01")
        return super().fitted(problem)

    def first_step(self, problem: Problem, lam: float) -> float:
        return 0.03 * problem.slope

    def untouched(self, problem: Problem) -> Score | None:
        """The solution for a constant image only, since at λ = 0 the energy needs the best w."""
        return super().untouched(problem) if problem.tv == 0 else None

    def certify_second_order(
        self,
        solver: Solver,
        u: Array,
        slope: Array,
        tensor: Array,
        multipliers: tuple[Array | None, Array | None],
    ) -> Score:
        problem, work = solver.problem, solver.work
        pair = self.pair(problem, solver.lam, u, None)
        if not self.needs & {"blur", "operator", "missing"}:
            return tgv.certify(work, problem, pair, slope, tensor, self.ratio)
        inversion = tgv.Inversion(self.forward(problem), *multipliers, solver.tol)
        return tgv.certify(work, problem, pair, slope, tensor, self.ratio, inversion)

"""The family `Σ prior(∇u) + Σ fidelity(f - u)`, whose terms act pixel by pixel."""

from __future__ import annotations

import dataclasses
from typing import ClassVar

from tvsolve._arrays import Array
from tvsolve._certificates import pointwise
from tvsolve._certificates.score import Score
from tvsolve._methods.accelerated import AcceleratedPDHG
from tvsolve._methods.primal_dual import PrimalDual
from tvsolve._models.base import Model
from tvsolve._problem import Problem
from tvsolve._solver import LEAST_LAM, Methods, Solver
from tvsolve._terms.fidelities import Quadratic


@dataclasses.dataclass(eq=False)
class PointwiseModel(Model):
    """`Σ prior(∇u) + Σ fidelity(f - u)`. Give it a `name` and either term, and `register` it.

    It then has a certificate, warm starts and compiled kernels, for signals, pictures and volumes,
    with `tv_weight`. It takes missing pixels too if its prior `keeps_range`.
    """

    methods: ClassVar[Methods] = {"auto": PrimalDual}
    features = frozenset({"volumes", "missing", "tv_weight"})
    balance: ClassVar[float] = 2.0

    def supported(self) -> frozenset[str]:
        return self.features - (set() if self.prior().keeps_range else {"missing", "bounds"})

    def algorithm(self, method: str) -> type[Solver]:
        """The solver for a method. It is accelerated for a quadratic fidelity on all pixels."""
        algorithm = super().algorithm(method)
        strong = type(self.fidelity()) is Quadratic and "missing" not in self.needs
        return AcceleratedPDHG if algorithm is PrimalDual and strong else algorithm

    def first_step(self, problem: Problem, lam: float) -> float:
        """The initial primal step τ, which should be about the size of the change left in u."""
        return 0.5 * problem.slope

    def pair(self, problem: Problem, lam: float, u: Array, p: Array) -> pointwise.PrimalDualPoint:
        lam = lam or LEAST_LAM
        return pointwise.PrimalDualPoint.of(problem, lam, self.prior(), self.fidelity(), u, p)

    def certify(self, solver: Solver, u: Array, p: Array) -> Score:
        """The energy of `u`, and the lower bound that `p` proves, whichever method made them."""
        pair = self.pair(solver.problem, solver.lam, u, p)
        return pointwise.certify(solver.work, solver.problem, pair)

    def untouched(self, problem: Problem) -> Score | None:
        return Score(pointwise.prior_of_image(problem, self.prior(), self.fidelity()), problem.f)

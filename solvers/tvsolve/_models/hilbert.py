"""The family `TV(u) + ⟨v, S⁻¹v⟩/(2λ)`, for an operator S that a transform diagonalises."""

from __future__ import annotations

import copy
import dataclasses
from typing import ClassVar, Self

from tvsolve._arrays import Array
from tvsolve._certificates import hilbert
from tvsolve._certificates.hilbert import Diagonal
from tvsolve._certificates.score import Score
from tvsolve._methods.admm import HilbertAdmm
from tvsolve._methods.dual_ascent import HilbertChambolle, HilbertProjectedGradient
from tvsolve._models.base import Model
from tvsolve._problem import Problem
from tvsolve._solver import Methods, Solver


@dataclasses.dataclass(eq=False)
class HilbertModel(Model):
    # At small λ the correlation has shallow minima that mean nothing.
    rule = "corr_jump"
    cost = 15.0
    memory = 28.0
    methods: ClassVar[Methods] = {
        "auto": HilbertAdmm,
        "chambolle": HilbertChambolle,
        "projected_gradient": HilbertProjectedGradient,
    }
    is_laplacian: ClassVar[bool] = False  # then S needs no transform
    operator: ClassVar[Diagonal]  # set on a fitted model

    def diagonalise(self, problem: Problem) -> Diagonal:
        raise NotImplementedError

    def norm(self) -> float:
        """‖S‖, or a bound on it."""
        return 1.0

    def fitted(self, problem: Problem) -> Self:
        model = copy.copy(self)
        vars(model)["operator"] = model.diagonalise(problem)
        return model

    def certify(self, solver: Solver, u: Array, p: Array, potential: Array = None) -> Score:
        """Score a cartoon recomputed from the dual, as only the range of S has finite energy."""
        return hilbert.certify(solver.work, solver.problem, solver.lam, self.operator, p, potential)

"""The family `TV(u) + ⟨v, S⁻¹v⟩/(2λ)`, for an operator S that a transform diagonalises."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from tvsolve._arrays import Array
from tvsolve._engine.ops import div, dot, grad, largest, length, square, total
from tvsolve._engine.workspace import Workspace
from tvsolve._methods.admm import HilbertAdmm
from tvsolve._methods.dual_ascent import HilbertChambolle, HilbertProjectedGradient
from tvsolve._methods.solver import Score, Solver
from tvsolve._models.base import Model
from tvsolve._operators.transforms import Transform
from tvsolve._problem import Problem


class Diagonal(NamedTuple):
    transform: Transform
    spectrum: np.ndarray  # laid out like the transform's coefficients


def _dual_terms(s: Any) -> Any:
    s.exact_d = div(s.p)
    return total(-dot(s.given, s.exact_d)), largest(square(s.p))


def _quadratic_terms(s: Any) -> Any:
    s.shift = s.lam * s.spectrum * s.w
    weights = 0.5 * s.lam * s.weighted
    return total(weights * square(s.w)), total(weights * square(s.d))


def _cartoon(s: Any) -> None:
    s.u = s.given + s.exact_shift


def prior_terms(s: Any) -> Any:
    gradient = grad(s.u)
    return total(length(gradient)), total(length(gradient) - dot(s.p, gradient))


@dataclasses.dataclass(eq=False)
class HilbertModel(Model):
    # At small λ the correlation has shallow minima that mean nothing.
    rule = "corr_jump"
    cost = 15.0
    memory = 28.0
    methods: ClassVar[Mapping[str, type[Solver]]] = {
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

    def score(self, work: Workspace, w: Array | None = None) -> Score:
        """Set `u = f + λSw`, and certify it with `p`. By default w = div p."""
        transform, spectrum = self.operator
        linear, longest = work.run(_dual_terms, wide=True)
        d = transform.forward(work.exact_d, overwrite=True)
        spectral = work.sibling(
            d=d,
            w=d if w is None else w,
            lam=work.lam,
            spectrum=work.copy(spectrum, "float64"),
            weighted=work.copy(spectrum * transform.weights, "float64"),
        )
        fidelity, quadratic = spectral.run(_quadratic_terms, wide=True)
        if "u" not in work.values:
            work.u = work.empty(work.f.shape)
        shift = transform.inverse(spectral.shift, overwrite=True)
        tv, prior_gap = work.run(_cartoon, prior_terms, wide=True, exact_shift=shift)
        shrink = max(longest, 1.0) ** -0.5
        return Score(tv + fidelity, shrink * linear - shrink**2 * quadratic, prior_gap)

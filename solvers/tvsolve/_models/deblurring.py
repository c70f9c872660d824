"""The base classes of the models with `blur=`, and with `operator=` in its place."""

from __future__ import annotations

import dataclasses
import warnings
from typing import Any, ClassVar, Self

import numpy as np

from tvsolve._arrays import Array
from tvsolve._border import BORDERS
from tvsolve._certificates import blurred
from tvsolve._certificates.fields import cosine_of
from tvsolve._certificates.score import Score
from tvsolve._errors import one_of
from tvsolve._frame import Frame
from tvsolve._measurement import MeasuredProblem
from tvsolve._methods.deblur import DeblurAdmm
from tvsolve._models.base import Model
from tvsolve._models.pointwise import PointwiseModel
from tvsolve._operators.blurring import Blurring
from tvsolve._operators.centring import centring_warning
from tvsolve._operators.forward import ForwardOperator
from tvsolve._operators.kernels import checked_array, kernel_for, nominal_kernel
from tvsolve._problem import Problem
from tvsolve._solver import Solver
from tvsolve._terms.fidelities import Quadratic

_USUAL_GAINS = (0.8, 1.25)  # a kernel that was cut off, or rounded, sums to this much


@dataclasses.dataclass(eq=False)
class BlurModel(Model):
    """A model whose fidelity acts on `f - K u`, for a blur K."""

    blur_grid: ClassVar[tuple[float, float, int]] = (2e-4, 0.1, 20)
    blur_solver: ClassVar[type[Solver]] = DeblurAdmm  # the method `auto`, with blur

    blur: Any = None

    def __post_init__(self) -> None:
        self._blur_name = self.blur if isinstance(self.blur, str) else None
        if self.blur is not None:
            self.blur = nominal_kernel(self.blur) if self._blur_name else checked_array(self.blur)

    def lay_out(self, frame: Frame, needs: frozenset[str]) -> None:
        if self.blur is not None:
            self.blur, needs = kernel_for(self._blur_name or self.blur, frame), needs | {"blur"}
        super().lay_out(frame, needs)

    def _inverts(self) -> str | None:
        """What stands for K, as a phrase, or None for the identity."""
        return "an operator" if "operator" in self.needs else None if self.blur is None else "blur"

    def grid_ends(self) -> tuple[float, float, int]:
        return self.grid if self.blur is None else self.blur_grid

    def algorithm(self, method: str) -> type[Solver]:
        deblurs = method == "auto" and self._inverts()
        return self.blur_solver if deblurs else super().algorithm(method)

    def default_rule(self) -> str:
        return "sure" if self._inverts() else self.rule

    def checked_lam(self, lam: float) -> float:
        if lam == 0 and (phrase := self._inverts()):
            raise ValueError(f"lam must be above 0 with {phrase}: the exact inverse is unstable")
        return lam

    def fitted(self, problem: Problem) -> Self:
        if (phrase := self._inverts()) and problem.least_weight == 0:
            raise ValueError(
                f"tv_weight must be above 0 with {phrase}: use a small weight, such as 0.01"
            )
        if self.blur is None:
            return self
        if not _USUAL_GAINS[0] <= (gain := self.blur.sum()) <= _USUAL_GAINS[1]:
            warnings.warn(
                f"blur sums to {gain:g}, so u comes out {1 / gain:.3g} times as bright as f: "
                "divide the kernel by its sum, unless that gain is meant",
                stacklevel=4,
            )
        if warning := centring_warning(self.blur):
            warnings.warn(f"blur {warning}", stacklevel=4)
        return self

    def layout(self) -> tuple[object, ...]:
        return self.name, self.blur is None

    def blurring(self, problem: Problem) -> Blurring:
        kernel = np.ones((1,) * problem.grid.ndim) if self.blur is None else self.blur
        return problem.once("blurring", lambda: Blurring(kernel, cosine_of(problem), problem.known))

    def untouched(self, problem: Problem) -> Score | None:
        if self.blur is None:
            return super().untouched(problem)
        return Score(0.0, problem.f / float(self.blur.sum()), ku=problem.f)


@dataclasses.dataclass(eq=False)
class DeblurringModel(BlurModel, PointwiseModel):
    """`Σ prior(∇u) + Σ fidelity(f - K u)`, with bounds."""

    features = PointwiseModel.features | {"bounds", "blur"}
    # ADMM's penalty on Ku, over the geometric mean of that on ∇u and the fidelity's curvature; and
    # its most, over that curvature.
    force_penalty: ClassVar[tuple[float, float]] = (0.7, 0.3)

    border: str = "reflect"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.border = one_of("border", self.border, BORDERS)

    def lay_out(self, frame: Frame, needs: frozenset[str]) -> None:
        super().lay_out(frame, needs)
        if self.margins():
            self.needs |= {"missing"}

    def keeps_v(self) -> bool:
        return super().keeps_v() or (self.blur is not None and self.border == "open")

    def margins(self) -> tuple[tuple[int, int], ...]:
        if self.blur is None or self.border != "open" or self.blur.size == 1:
            return ()
        return tuple(((taps - 1) // 2, taps // 2) for taps in self.blur.shape)

    def supported(self) -> frozenset[str]:
        return super().supported() - (set() if type(self.fidelity()) is Quadratic else {"operator"})

    def forward(self, problem: Problem) -> ForwardOperator:
        """K: the caller's operator, the blur, or else the identity."""
        if isinstance(problem, MeasuredProblem):
            return problem.operator
        return self.blurring(problem)

    def solved(self, problem: Problem, lam: float, method: str) -> Score | None:
        if isinstance(problem, MeasuredProblem):
            return problem.flat_solution(lam)
        return super().solved(problem, lam, method)

    def curvature(self, problem: Problem, lam: float) -> float:
        """The fidelity's second derivative at a typical pixel."""
        return 1 / lam

    def movable(self, problem: Problem) -> Array | None:
        """The mask where the certificate may adjust the fidelity's multiplier; None for all."""
        return problem.known

    def certify(
        self, solver: Solver, u: Array, p: Array, force: Array = None, reaction: Array = None
    ) -> Score:
        if not self._inverts():
            return super().certify(solver, u, p)
        problem, work = solver.problem, solver.work
        pair, operator = self.pair(problem, solver.lam, u, p), self.forward(problem)
        multipliers, movable = (force, reaction), self.movable(problem)
        return blurred.certify(work, problem, pair, operator, multipliers, movable, solver.tol)

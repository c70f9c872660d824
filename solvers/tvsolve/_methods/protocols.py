"""The members of a model that each solver uses, as protocols: models import the solvers."""

from __future__ import annotations

from typing import ClassVar, Protocol

from tvsolve._arrays import Array
from tvsolve._certificates.hilbert import Diagonal
from tvsolve._certificates.score import Score
from tvsolve._operators.blurring import Blurring
from tvsolve._operators.forward import ForwardOperator
from tvsolve._operators.haar import Wavelet
from tvsolve._problem import Problem
from tvsolve._solver import Solver, SolverModel
from tvsolve._terms.potentials import FlowSettings


class SupportsPrimalDual(SolverModel, Protocol):
    def first_step(self, problem: Problem, lam: float) -> float: ...


class SupportsResidual(SolverModel, Protocol):
    alpha: float


class SupportsExponent(SolverModel, Protocol):
    p: float


class SupportsBlur(SolverModel, Protocol):
    blur: Array | None

    def blurring(self, problem: Problem) -> Blurring: ...


class SupportsDescent(SupportsBlur, Protocol):
    modified: bool


class SupportsDeblurring(SupportsPrimalDual, Protocol):
    force_penalty: ClassVar[tuple[float, float]]

    def forward(self, problem: Problem) -> ForwardOperator: ...
    def curvature(self, problem: Problem, lam: float) -> float: ...
    def certify(
        self, solver: Solver, u: Array, p: Array, force: Array, reaction: Array
    ) -> Score: ...


class SupportsTgv(SupportsDeblurring, Protocol):
    ratio: float

    def certify_second_order(
        self,
        solver: Solver,
        u: Array,
        slope: Array,
        tensor: Array,
        multipliers: tuple[Array | None, Array | None],
    ) -> Score: ...


class SupportsHilbert(SolverModel, Protocol):
    operator: ClassVar[Diagonal]
    is_laplacian: ClassVar[bool]

    def norm(self) -> float: ...
    def certify(self, solver: Solver, u: Array, p: Array, potential: Array = None) -> Score: ...


class SupportsFlux(SolverModel, Protocol):
    @property
    def residual_weight(self) -> float: ...
    def budget(self, problem: Problem, lam: float) -> float | None: ...
    def certify_flux(
        self, solver: Solver, g: Array, p: Array, *, residual: Array = None, u: Array = None
    ) -> Score: ...


class SupportsA2bc(SupportsFlux, SupportsResidual, Protocol): ...


class SupportsLpFlux(SupportsFlux, SupportsExponent, Protocol): ...


class SupportsDualNorm(SupportsBlur, Protocol):
    def budget(self, problem: Problem, lam: float) -> float: ...
    def flow(self) -> FlowSettings: ...
    def certify_blurred(
        self, solver: Solver, primal: tuple[Array, Array], dual: tuple[Array, Array]
    ) -> Score: ...


class SupportsWavelet(SupportsResidual, Protocol):
    def wavelet(self, problem: Problem, dtype: str) -> Wavelet: ...


class SupportsColour(SolverModel, Protocol):
    black: float
    lam_chroma: float


class SupportsCbMeyer(SupportsColour, Protocol):
    lam_bright: float
    variant: str


class SupportsReweighting(SolverModel, Protocol):
    sigma: float
    epsilon: float
    rounds: int

    def convex_model(self, problem: Problem, lam: float) -> SolverModel: ...

"""The base class of all models."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from tvsolve._certificates.score import Score
from tvsolve._code_digest import Declared
from tvsolve._frame import Frame
from tvsolve._problem import Bounds, Problem
from tvsolve._solver import LEAST_LAM, Methods, Solver
from tvsolve._terms.fidelities import Fidelity, Quadratic
from tvsolve._terms.priors import Prior, TotalVariation
from tvsolve._units import Units


@dataclasses.dataclass(eq=False)
class Model:
    """An energy with a name, its parameters, and the algorithms that minimise it.

    The annotated attributes of a subclass are its parameters, which `__post_init__` checks. Most
    new models are a `PointwiseModel`. Any other needs a `Solver` whose `score` certifies it.

    Attributes
    ----------
    name, summary, formula, lam_meaning
        Shown by `tvsweep models`.
    grid
        The first and last λ of the default geometric grid, and their number.
    rule
        The default selection rule.
    convex
        Whether its results carry a certificate.
    methods
        Its algorithms by name. `auto` is the default.
    features
        What it can take, of "volumes", "missing", "tv_weight", "bounds", "blur" and "operator".
    """

    name: ClassVar[str]
    summary: ClassVar[str] = ""
    formula: ClassVar[str] = ""
    lam_meaning: ClassVar[str] = "a larger λ gives a smoother u"
    lam_conversion: ClassVar[str] = "λ is for images whose full scale is 1."
    grid: ClassVar[tuple[float, float, int]] = (0.002, 0.35, 25)
    rule: ClassVar[str] = "corr_min"
    convex: ClassVar[bool] = True
    cost: ClassVar[float] = 5.0
    memory: ClassVar[float] = 16.0
    methods: ClassVar[Methods]
    features: ClassVar[frozenset[str]] = frozenset()
    revision: ClassVar[str | None] = None  # of a filter's source
    # What its registration declared, under "", and that of each added method, under its name.
    declared: ClassVar[Mapping[str, Declared]] = {}
    method_params: ClassVar[Mapping[str, Mapping[str, object]]] = {}  # defaults, by the method
    is_job: ClassVar[bool] = False
    returns_w: ClassVar[bool] = False  # whether its results have the dual image `Result.w`
    # Whether a plug-in may take its name, as one that is older than this model may have done.
    yields_name: ClassVar[bool] = False
    # The ratio of the fidelity's share of the gap to the prior's at which `auto` is fastest.
    balance: ClassVar[float] = 1.0
    needs = frozenset[str]()  # the features that the image at hand asks for

    def __post_init__(self) -> None:
        """Check the parameters, raising a ValueError that names the bad one."""

    def prior(self) -> Prior:
        """The penalty on `∇u`, made from the model's parameters. By default, total variation."""
        return TotalVariation()

    def fidelity(self) -> Fidelity:
        """The penalty on `v`, made from the model's parameters. By default, `|v|²/(2λ)`."""
        return Quadratic()

    def params(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def supported(self) -> frozenset[str]:
        """The subset of `features` that the model supports with its current parameters."""
        return self.features

    def grid_ends(self) -> tuple[float, float, int]:
        return self.grid

    def lam_power(self) -> float:
        """The exponent k such that scaling the image by `a` and λ by `a**k` keeps the split."""
        return 1.0

    def lam_factor(self, units: Units) -> float:
        """The factor that scales the default grid to an image in these units."""
        return float(units.scale ** self.lam_power())

    def defaults_in(self, units: Units) -> dict[str, float]:
        """The parameters that carry units, converted from a full scale of 1."""
        return {}

    def rule_curve(self, rule: str) -> str:
        """The metric that `discrepancy` or `from_rof` compares with its target."""
        return "v_std" if rule == "discrepancy" else "lam"

    def has_residual(self) -> bool:
        return False

    def keeps_v(self) -> bool:
        """Whether `v` has to be stored, since `f`, `u` and a mirrored `blur` do not give it."""
        return self.has_residual()

    def lay_out(self, frame: Frame, needs: frozenset[str]) -> None:
        """Record an image's axes, and the features that it needs."""
        self.needs = needs

    def check_image(self, shape: tuple[int, ...]) -> None:
        """Refuse a (C, *space) image that the model or its parameters do not fit."""

    def check_values(self, least: float) -> None:
        """Refuse an image whose least value the model cannot take."""

    def checked_lam(self, lam: float) -> float:
        return lam

    def checked_bounds(self, bounds: Bounds) -> Bounds:
        """The user's bounds on u, with any of the model's own."""
        return bounds

    def margins(self) -> tuple[tuple[int, int], ...]:
        """The padding of u beyond the image, as (before, after) for each axis; empty if none."""
        return ()

    def default_rule(self) -> str:
        """The selection rule that `auto` stands for, with these parameters."""
        return self.rule

    def fitted(self, problem: Problem) -> Self:
        """The model with the parameters that depend on the image filled in."""
        return self

    def layout(self) -> tuple[object, ...]:
        """The key that two solves must share for one to warm-start the other."""
        return (self.name,)

    def algorithm(self, method: str) -> type[Solver]:
        if method not in self.methods:
            known = ", ".join(self.methods)
            raise ValueError(f"{self.name} has no method {method!r}: choose from {known}")
        return self.methods[method]

    def step_lam(self, problem: Problem, lam: float, dtype: str) -> float:
        """The value of λ that a method's steps use, which by default is never 0."""
        return lam or LEAST_LAM

    def finish(self, score: Score, problem: Problem, lam: float) -> Score:
        """Convert a solver's last score to the one that the result holds."""
        return score._replace(w=None)

    def solved(self, problem: Problem, lam: float, method: str) -> Score | None:
        """The closed-form solution, or None if the model has to iterate."""
        known = None
        if problem.tv == 0 or (lam == 0 and not self.has_residual() and problem.known is None):
            known = self.untouched(problem)
        if known is None and method == "auto":
            known = self.flattened(problem, lam)
        return known if known is not None and problem.admits(known.u) else None

    def flattened(self, problem: Problem, lam: float) -> Score | None:
        """The solution, if λ is provably so large that u is constant."""
        return None

    def untouched(self, problem: Problem) -> Score | None:
        """The solution where nothing is removed: λ = 0, or a constant image."""
        return Score(problem.tv, problem.f)

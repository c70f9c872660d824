"""What every model declares."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from tvsolve._methods.solver import Parts, Solver
from tvsolve._problem import Problem
from tvsolve._units import Units


@dataclasses.dataclass(eq=False)
class Model:
    """The fields of a subclass are its parameters, which `__post_init__` checks."""

    name: ClassVar[str]
    summary: ClassVar[str] = ""
    formula: ClassVar[str] = ""
    lam_meaning: ClassVar[str] = "a larger λ gives a smoother u"
    lam_conversion: ClassVar[str] = "λ is for images whose full scale is 1."
    grid: ClassVar[tuple[float, float, int]] = (0.002, 0.35, 25)  # start, stop, count
    rule: ClassVar[str] = "corr_min"
    convex: ClassVar[bool] = True
    cost: ClassVar[float] = 5.0
    memory: ClassVar[float] = 16.0
    methods: ClassVar[Mapping[str, type[Solver]]]
    # The ratio of the fidelity's share of the gap to the prior's at which `auto` is fastest.
    balance: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        """Check the parameters, raising a ValueError that names the bad one."""

    def params(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def grid_ends(self) -> tuple[float, float, int]:
        return self.grid

    def lam_power(self) -> float:
        """For an image `a` times as bright, λ times `a` to this power gives the same split."""
        return 1.0

    def defaults_in(self, units: Units) -> dict[str, float]:
        """The parameters that carry units, converted from a full scale of 1."""
        return {}

    def rule_curve(self, rule: str) -> str:
        """The metric that `discrepancy` or `from_rof` holds against its target."""
        return "v_std" if rule == "discrepancy" else "lam"

    def has_residual(self) -> bool:
        return False

    def check_image(self, shape: tuple[int, ...]) -> None:
        """Refuse a (C, H, W) image that the model or its parameters do not fit."""

    def checked_lam(self, lam: float) -> float:
        return lam

    def fitted(self, problem: Problem) -> Self:
        """The model with the parameters that depend on the image filled in."""
        return self

    def layout(self) -> tuple[Any, ...]:
        """What must be equal for one solve's arrays to start another."""
        return (self.name,)

    def algorithm(self, method: str) -> type[Solver]:
        if method not in self.methods:
            known = ", ".join(self.methods)
            raise ValueError(f"{self.name} has no method {method!r}: choose from {known}")
        return self.methods[method]

    def finish(self, parts: Parts, problem: Problem) -> Parts:
        """What a result shows of a solver's parts."""
        return parts._replace(w=None)

    def flattened(self, problem: Problem, lam: float) -> tuple[Parts, float] | None:
        """The solution and its energy, if λ is provably so large that u is constant."""
        return None

    def untouched(self, problem: Problem) -> tuple[Parts, float]:
        """The solution and its energy where nothing is removed: λ = 0, or a constant image."""
        return Parts(problem.f), problem.tv

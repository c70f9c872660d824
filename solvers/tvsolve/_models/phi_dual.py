"""Le, Lieu and Vese's model, whose potential need not be convex."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from tvsolve._engine.ops import grad, length, total
from tvsolve._errors import flag, number, one_of
from tvsolve._methods.solver import Parts, Solver
from tvsolve._methods.uzawa import Uzawa
from tvsolve._models.flux import DualNorm
from tvsolve._potentials import Potential, PowerPotential, RationalPotential
from tvsolve._problem import Problem
from tvsolve._registry import register
from tvsolve._units import Units

_GRIDS = {"power": (2.0, 60.0, 10), "rational": (0.02, 5.0, 10)}


def _potential_of_f(s: Any) -> Any:
    return (total(s.potential.value(length(grad(s.given)))),)


@register
class PhiDual(DualNorm):
    name = "phi_dual"
    summary = "dual_norm with any potential φ, and its dual image w"
    formula = "Φ(u) + (N/λ) sup ⟨f - Ku, w⟩/Φ(w), with Φ(u) = Σφ(|∇u|)"
    lam_meaning = "as for dual_norm; each potential has a range of its own"
    lam_conversion = "The paper's λ = 0.01 maps to lam by no formula that it prints."
    convex = False
    rule = "corr_min"
    cost = 40.0
    methods: ClassVar[Mapping[str, type[Solver]]] = DualNorm.methods

    potential: str = "tv"
    p: float = 0.75
    a: float = 0.001
    q: float = 2.0
    modified: bool = False
    w_start: str = "curvature"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.potential = one_of("potential", self.potential, ("tv", *_GRIDS))
        self.p, self.a = number("p", self.p, 0, strict=True), number("a", self.a, 0, strict=True)
        if self.p > 1:
            raise ValueError(f"p must be above 0 and at most 1, not {self.p:g}")
        self.q, self.modified = number("q", self.q, 1), flag("modified", self.modified)
        self.w_start = one_of("w_start", self.w_start, ("curvature", "image"))

    def rule_curve(self, rule: str) -> str:
        """Only total variation gives a G-norm."""
        return "v_std" if rule == "discrepancy" and self.potential != "tv" else "v_gnorm"

    def lam_power(self) -> float:
        return 2 - 2 * {"tv": 1.0, "power": self.p, "rational": self.q}[self.potential]

    def defaults_in(self, units: Units) -> dict[str, float]:
        return {"a": self.a / units.scale**self.q} if self.potential == "rational" else {}

    def grid_ends(self) -> tuple[float, float, int]:
        return _GRIDS.get(self.potential) or super().grid_ends()

    def algorithm(self, method: str) -> type[Solver]:
        """With total variation it is dual_norm's problem, and `auto` is that model's solver."""
        algorithm = super().algorithm(method)
        plain = self.potential == "tv" and not self.modified and self.w_start == "curvature"
        return algorithm if plain else Uzawa

    def flow(self) -> tuple[Potential, bool, str]:
        potentials = {
            "tv": Potential(),
            "power": PowerPotential(self.p),
            "rational": RationalPotential(self.a, self.q),
        }
        return potentials[self.potential], self.modified, self.w_start

    def finish(self, parts: Parts, problem: Problem) -> Parts:
        """The model fixes neither the mean nor the size of w, so it takes those of f."""
        xp, w = problem.xp, parts.w
        if w is None:
            return parts._replace(w=problem.f)
        w = w - xp.mean(w, axis=(1, 2), keepdims=True)
        size = float(xp.sqrt(xp.sum(w * w, dtype=xp.float64) / problem.pixels))
        scale = problem.contrast / size if size else 0.0
        return parts._replace(w=w * scale + xp.astype(problem.means, w.dtype))

    def untouched(self, problem: Problem) -> tuple[Parts, float]:
        work = problem.workspace(problem.dtype)
        (energy,) = work.run(_potential_of_f, wide=True, potential=self.flow()[0])
        return super().untouched(problem)[0], energy

"""Le, Lieu and Vese's model, whose potential need not be convex."""

from __future__ import annotations

from typing import ClassVar

from tvsolve._certificates.fields import centred
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import grad, length, total
from tvsolve._errors import flag, number, one_of
from tvsolve._methods.uzawa import Uzawa
from tvsolve._models.dual_norm import DualNorm
from tvsolve._models.registry import register
from tvsolve._problem import Problem
from tvsolve._solver import Methods, Solver
from tvsolve._terms.potentials import FlowSettings, Potential, PowerPotential, RationalPotential
from tvsolve._units import Units

_GRIDS = {"power": (2.0, 60.0, 10), "rational": (0.02, 5.0, 10)}


@register
class PhiDual(DualNorm):
    """`Φ(u) + (N/λ) sup ⟨f - Ku, w⟩/Φ(w)`, with `Φ(u) = Σφ(|∇u|)`.

    The `potential` φ is `tv` (t), `power` (tᵖ) or `rational` (t^q/(1 + a t^q)), on the 0-255 scale.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> result = tvsolve.decompose(np.eye(8), "phi_dual", 4.0)
    >>> result.w.shape, result.gap
    ((8, 8), nan)

    References
    ----------
    Le, Lieu and Vese (2005), "(Φ, Φ*) image decomposition models and minimization algorithms".
    """

    name = "phi_dual"
    returns_w = True
    summary = "dual_norm with any potential φ, and its dual image w"
    formula = "Φ(u) + (N/λ) sup ⟨f - Ku, w⟩/Φ(w), with Φ(u) = Σφ(|∇u|)"
    lam_meaning = "as for dual_norm; each potential has a range of its own"
    lam_conversion = "The paper's λ = 0.01 maps to lam by no formula that it prints."
    convex = False
    rule = "corr_min"
    cost = 40.0
    features = frozenset({"blur"})
    methods: ClassVar[Methods] = DualNorm.methods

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
        """The metric that a rule reads. Only the potential `tv` gives a G-norm."""
        return "v_std" if rule == "discrepancy" and self.potential != "tv" else "v_gnorm"

    def lam_power(self) -> float:
        return 2 - 2 * {"tv": 1.0, "power": self.p, "rational": self.q}[self.potential]

    def defaults_in(self, units: Units) -> dict[str, float]:
        return {"a": self.a / units.scale**self.q} if self.potential == "rational" else {}

    def grid_ends(self) -> tuple[float, float, int]:
        return _GRIDS.get(self.potential) or super().grid_ends()

    def algorithm(self, method: str) -> type[Solver]:
        """The solver for a method: that of `dual_norm` for plain total variation, else `Uzawa`."""
        algorithm = super().algorithm(method)
        plain = self.potential == "tv" and not self.modified and self.w_start == "curvature"
        return algorithm if plain else Uzawa

    def flow(self) -> FlowSettings:
        potentials = {
            "tv": Potential(),
            "power": PowerPotential(self.p),
            "rational": RationalPotential(self.a, self.q),
        }
        return FlowSettings(potentials[self.potential], self.modified, self.w_start)

    def finish(self, score: Score, problem: Problem, lam: float) -> Score:
        """Give w the mean and the variance of f, since the model fixes neither."""
        if score.w is None:
            return score._replace(w=problem.f)
        xp, w = problem.xp, centred(score.w)
        size = float(xp.sqrt(xp.sum(w * w, dtype=xp.float64) / problem.pixels))
        scale = problem.spread / size if size else 0.0
        return score._replace(w=w * scale + xp.astype(problem.means, w.dtype))

    def untouched(self, problem: Problem) -> Score | None:
        known, f = super().untouched(problem), problem.data("float64")
        energy = float(total(self.flow().potential.value(length(grad(f)))))
        return known and known._replace(energy=energy)

"""The models that measure v by Meyer's G-norm: the least max|g| with div g = v."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar

from tvsolve._arrays import Array
from tvsolve._engine.ops import clamp, div, dot, grad, largest, length, square, total
from tvsolve._engine.workspace import Workspace
from tvsolve._errors import number
from tvsolve._methods.alternating import AlternatingProjection
from tvsolve._methods.deblur import DeblurFlux
from tvsolve._methods.flux_admm import FluxAdmm
from tvsolve._methods.solver import Parts, Score, Solver
from tvsolve._methods.subgradient import FluxSubgradient
from tvsolve._methods.uzawa import Uzawa
from tvsolve._models.base import Model
from tvsolve._models.deblurring import BlurModel, longest
from tvsolve._models.flat import flat_cartoon
from tvsolve._models.hilbert import prior_terms
from tvsolve._operators.transforms import with_divergence
from tvsolve._potentials import Potential
from tvsolve._problem import Problem
from tvsolve._registry import register
from tvsolve._units import Units


def _feasible(s: Any) -> Any:
    s.exact_g = clamp(s.flux, s.limit)
    s.exact_d = div(s.p)
    return largest(square(s.exact_g)), largest(square(s.p)), total(-dot(s.given, s.exact_d))


def _cartoon(s: Any) -> None:
    s.u = s.given - div(s.exact_g)


def _cartoon_beside_residual(s: Any) -> None:
    s.u = s.given - div(s.exact_g) - s.r


def _residual_terms(s: Any) -> Any:
    s.v = div(s.exact_g)
    return total(square(s.given - s.u - s.v)), total(square(s.exact_d))


def _dual_variation(s: Any) -> Any:
    return (total(length(grad(s.exact_d))),)


@dataclasses.dataclass(eq=False)
class FluxModel(Model):
    lam_meaning = "the largest G-norm of v, which is also that of rof's v at the same λ"
    lam_conversion = "On the 0-255 scale, ‖v‖_G ≤ μ has lam = μ/255; on 0-1 it is as printed."
    grid = (0.004, 0.3, 16)
    rule = "from_rof"
    cost = 200.0
    memory = 44.0

    def rule_curve(self, rule: str) -> str:
        return "v_gnorm" if rule == "discrepancy" else "lam"

    @property
    def residual_weight(self) -> float:
        return 0.0

    def budget(self, problem: Problem, lam: float) -> float | None:
        """The weight of ‖v‖_G where it is a penalty; None where it is bounded by λ."""
        return None

    def flattened(self, problem: Problem, lam: float) -> tuple[Parts, float] | None:
        if (
            self.budget(problem, lam or 1.0) is not None
            or (u := flat_cartoon(problem, lam)) is None
        ):
            return None
        return Parts(u, g_norm=lam), 0.0

    def score(
        self, work: Workspace, problem: Problem, flux: Array, keep_u: bool = False
    ) -> tuple[Parts, Score]:
        """Certify v = div(flux) with `p`. Unless it is kept, u is f - v, less any residual `r`."""
        budget, alpha = self.budget(problem, work.lam), self.residual_weight
        limit = work.lam if budget is None else 1e150
        if "u" not in work.values:
            work.u = work.empty(problem.shape)
        cartoon = [] if keep_u else [_cartoon_beside_residual if alpha else _cartoon]
        stages = (_feasible, *cartoon, prior_terms, _dual_variation)
        g_top, p_top, linear, energy, prior_gap, dual_tv = work.run(
            *stages, wide=True, flux=flux, limit=limit
        )
        shrink, g_norm = max(p_top, 1.0) ** -0.5, math.sqrt(g_top)
        if budget is not None:
            bound = linear * min(shrink, budget / max(dual_tv, 1e-300))
            parts = Parts(work.u, w=-work.exact_d, g_norm=g_norm)
            return parts, Score(energy + budget * g_norm, bound, prior_gap)
        bound = shrink * (linear - work.lam * dual_tv)
        if not alpha:
            return Parts(work.u, g_norm=g_norm), Score(energy, bound, prior_gap)
        if "v" not in work.values:
            work.v = work.empty(problem.shape)
        residual, dual_square = work.run(_residual_terms, wide=True)
        energy, bound = energy + residual / (2 * alpha), bound - shrink**2 * alpha * dual_square / 2
        return Parts(work.u, v=work.v, g_norm=g_norm), Score(energy, bound, prior_gap)


@register
class Meyer(FluxModel):
    name = "meyer"
    summary = "Meyer's model, solved exactly: oscillation is free up to a bound"
    formula = "TV(u) with ‖f - u‖_G ≤ λ"
    methods: ClassVar[Mapping[str, type[Solver]]] = {
        "auto": FluxAdmm,
        "subgradient": FluxSubgradient,
    }


@register
class A2bc(FluxModel):
    name = "a2bc"
    summary = "Meyer's model with a small residual beside u and v"
    formula = "TV(u) + ‖f - u - v‖²/(2α) with ‖v‖_G ≤ λ"
    methods: ClassVar[Mapping[str, type[Solver]]] = {
        "auto": FluxAdmm,
        "alternating": AlternatingProjection,
    }

    alpha: float = 1 / 255

    def __post_init__(self) -> None:
        self.alpha = number("alpha", self.alpha, 0, strict=True)

    def defaults_in(self, units: Units) -> dict[str, float]:
        return {"alpha": self.alpha * units.scale}

    @property
    def residual_weight(self) -> float:
        return self.alpha

    def has_residual(self) -> bool:
        return True


def _pair_terms(s: Any) -> Any:
    return total(length(grad(s.w))), total(-dot(s.given, s.w))


@register
class DualNorm(FluxModel, BlurModel):
    name = "dual_norm"
    summary = "Meyer's model as a penalty, and with blur"
    formula = "TV(u) + (N/λ)‖f - Ku‖_G"
    lam_meaning = "the mean gradient of the dual image is at most 1/λ; it does not scale with f"
    lam_conversion = "On any scale, TV + λ‖v‖_G has lam = N/λ, for N pixels."
    grid = (0.4, 40.0, 14)
    methods: ClassVar[Mapping[str, type[Solver]]] = {"auto": FluxAdmm, "uzawa": Uzawa}

    def rule_curve(self, rule: str) -> str:
        return "v_gnorm"

    def lam_power(self) -> float:
        return 0.0

    def grid_ends(self) -> tuple[float, float, int]:
        return self.grid if self.blur is None else (0.3, 5.0, 10)

    def algorithm(self, method: str) -> type[Solver]:
        deblur = method == "auto" and self.blur is not None
        return DeblurFlux if deblur else super().algorithm(method)

    def budget(self, problem: Problem, lam: float) -> float:
        return problem.pixels / lam

    def flow(self) -> tuple[Potential, bool, str]:
        """The potential of the Uzawa flow, whether it is modified, and where w starts."""
        return Potential(), False, "curvature"

    def score_pair(
        self, work: Workspace, problem: Problem, u: Array, flux: Array, w: Array
    ) -> tuple[Parts, Score]:
        """Certify u with the workspace's `p`, given that div(flux) ≈ f - Ku and Kᵀw ≈ div p."""
        deblurring, budget = self.deblurring(problem), self.budget(problem, work.lam)
        convolution, f = deblurring.convolution, work.copy(problem.f, "float64")
        u = work.copy(u, "float64")
        offset = work.xp.mean(f - convolution(u), axis=(1, 2), keepdims=True) / convolution.gain
        u = work.copy(u + offset)  # only a v of zero mean has a G-norm
        ku = convolution(work.copy(u, "float64"))
        g_norm = longest(work, with_divergence(work, deblurring.cosine, flux, f - ku))
        w, dual_length = deblurring.dual_pair(work, w)
        pair = work.sibling(u=u, p=work.p, w=w, given=problem.f)
        tv, prior_gap, dual_tv, linear = pair.run(prior_terms, _pair_terms, wide=True)
        bound = linear / max(dual_length, dual_tv / budget, 1e-300)
        return Parts(u, ku=ku, w=-w, g_norm=g_norm), Score(tv + budget * g_norm, bound, prior_gap)

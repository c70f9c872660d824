"""The certificate of `Σ prior(∇u) + Σ fidelity(f - K u)`, with `u` within bounds.

For a dual field p, and the slope d with `Kᵀd = m - div p`, the duality gap is a sum over pixels of

    prior(∇u) + prior*(p) - ⟨p, ∇u⟩   and   fidelity(v) + fidelity*(d) - ⟨d, v⟩,

where * is the convex conjugate, plus the work of the bounds' reaction m. Neither term is ever
negative (the Fenchel-Young inequality). Summed this way, the gap does not cancel against an offset
in f, and a wrong conjugate shows at a single pixel.
"""

from __future__ import annotations

import dataclasses
import math

from tvsolve._arrays import Array
from tvsolve._certificates.constrained import ULP
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import (
    TINY,
    clamp,
    clip,
    div,
    dot,
    grad,
    largest,
    maximum,
    minimum,
    total,
    where,
)
from tvsolve._engine.state import PerStep, State, Sums
from tvsolve._engine.workspace import Workspace
from tvsolve._errors import CertificateError
from tvsolve._problem import Problem
from tvsolve._terms.fidelities import Fidelity
from tvsolve._terms.priors import Prior

# A term may be negative by this share of its parts, and of the image's mean gradient: a million
# times the rounding of float64, and far below any tolerance.
_ROUNDING = 1e-9
# Ten accelerated gradient steps on a dual field's excess cut the gap tenfold. More gain nothing.
REPAIR_MOMENTA = PerStep([0.8] * 9 + [0.0])


class PrimalDualPoint(State):
    """A primal point and a dual one."""

    f: Array
    u: Array
    p: Array
    lam: float
    prior: Prior
    fidelity: Fidelity
    known: Array | None
    tv_weight: Array | None
    low: float | None  # the bounds on u, or a range that is known to hold a minimiser
    high: float | None
    core: Array | None = None  # 1 at the pixels to sum over, if those are not all
    by_range: bool = False  # whether what the conjugate cannot take of d is charged to that range
    shrink: float = 1.0  # scales the dual point until it is feasible
    ku: Array = None  # with blur: K u,
    slope: Array = None  # the slope d,
    reaction: Array = None  # and the reaction m, if there are bounds

    @classmethod
    def of(
        cls, problem: Problem, lam: float, prior: Prior, fidelity: Fidelity, u: Array, p: Array
    ) -> PrimalDualPoint:
        return cls(
            f=problem.f,
            u=u,
            p=p,
            lam=lam,
            prior=prior,
            fidelity=fidelity,
            known=problem.known,
            tv_weight=problem.tv_weight,
            low=problem.bounds[0],
            high=problem.bounds[1],
            core=problem.core,
        )


def _where_known(s: PrimalDualPoint, x: Array) -> Array:
    return x if s.known is None else where(s.known > 0.0, x, 0.0)


def _core_total(s: PrimalDualPoint, x: Array) -> Array:
    return total(x if s.core is None else where(s.core > 0.0, x, 0.0))


def _prior_terms(s: PrimalDualPoint) -> tuple[Array, Array, Array]:
    """The prior, its gap, and the gauge of the dual field."""
    gradient, p = grad(s.u), s.shrink * s.p
    penalty, pairing = s.prior.penalty(gradient), dot(p, gradient)
    if s.tv_weight is None:
        return penalty, penalty + s.prior.conjugate(p) - pairing, s.prior.gauge(s.p)
    inverse = 1 / (s.tv_weight + TINY)
    gap = s.tv_weight * (penalty + s.prior.conjugate(p * inverse)) - pairing
    return s.tv_weight * penalty, gap, s.prior.gauge(s.p * inverse)


def _gaps(s: PrimalDualPoint) -> Sums:
    prior, prior_gap, gauge = _prior_terms(s)
    fidelity, v = s.fidelity.given(s.f), s.f - (s.u if s.ku is None else s.ku)
    slope = -div(s.p) if s.slope is None else s.slope
    charged, rest, gauges = s.shrink * slope, 0.0, [largest(gauge)]
    if s.by_range:
        least, most = s.f - s.high, s.f - s.low
        whole, charged = charged, _where_known(s, fidelity.admissible(charged, s.lam, least, most))
        excess = whole - charged
        rest = dot(maximum(excess * (least - v), excess * (most - v)), 1.0)
    elif (steepness := fidelity.gauge(slope, s.lam)) is not None:
        gauges.append(largest(steepness))
    if s.reaction is not None:
        for end, side in ((s.low, minimum), (s.high, maximum)):
            rest += 0.0 if end is None else s.shrink * dot(side(s.reaction, 0.0), end - s.u)
    penalty, pairing = _where_known(s, fidelity.penalty(v, s.lam)), dot(charged, v)
    gap = penalty + _where_known(s, fidelity.conjugate(charged, s.lam)) - pairing
    return (
        _core_total(s, prior + penalty),
        _core_total(s, prior_gap),
        _core_total(s, gap + rest),
        largest(-prior_gap - _ROUNDING * prior),
        largest(-gap - _ROUNDING * abs(pairing)),
        *gauges,
    )


def score_pair(work: Workspace, problem: Problem, pair: PrimalDualPoint) -> Score:
    """Scale the dual point until it is feasible, and sum the energy and the gap."""
    sums = work.run(pair, _gaps, wide=True)
    if (gauge := max(sums[5:])) * pair.shrink > 1:
        if pair.core is not None:  # tiles that each scaled their part would prove nothing
            raise CertificateError("the dual field of a tile is not feasible")
        pair.shrink = 1 / gauge
        sums = work.run(pair, _gaps, wide=True)
    energy, prior_gap, fidelity_gap, *shortfalls = sums[:5]
    # A fidelity may be a constraint, which the rounding of u breaks by a little.
    broken = 2 * problem.grid.ndim * ULP[work.dtype] * (problem.peak + problem.slope)
    for term, shortfall in zip((pair.prior, pair.fidelity), shortfalls, strict=True):
        if shortfall > _ROUNDING * problem.slope + broken:
            raise CertificateError(
                f"the conjugate of {type(term).__name__} is too small for its penalty, so no "
                "bound can be trusted: run tvsolve.plugin.check_model on the model"
            )
    bound = energy - prior_gap - fidelity_gap if math.isfinite(energy) else 0.0
    return Score(energy, pair.u, bound, prior_gap, ku=pair.ku)


def _into_bounds(s: PrimalDualPoint) -> None:
    s.u = clip(s.u, s.low, s.high)


def enforce_bounds(work: Workspace, problem: Problem, pair: PrimalDualPoint) -> None:
    if problem.bounds != (None, None):
        pair.low, pair.high = problem.inner_bounds(work.dtype)
        work.run(pair, _into_bounds)
        pair.low, pair.high = problem.bounds


class _Slopes(State):
    p: Array
    before: Array  # p before momentum
    prior: Prior
    limit: float
    radius: Array
    step: float
    momentum: float = REPAIR_MOMENTA
    excess: Array = None


def _excess(s: _Slopes) -> None:
    s.excess = div(s.p) - clamp(div(s.p), s.limit)


def _reduce_excess(s: _Slopes) -> None:
    push = s.step * grad(s.excess)
    moved = s.prior.ascend(s.p + push, push, 0.0, s.radius)  # a step of no length only projects
    s.p = moved + s.momentum * (moved - s.before)
    s.before = moved


def _scaled(work: Workspace, problem: Problem, pair: PrimalDualPoint) -> Score:
    """Score by scaling the dual field, after reducing the steepest slopes, which set the scale."""
    slopes = _Slopes(
        p=work.copy(pair.p),
        before=work.copy(pair.p),
        prior=pair.prior,
        limit=float(pair.fidelity.slope_limit(pair.lam) or math.inf),
        radius=problem.radius(work.dtype),
        step=1 / work.grid.norm_squared,
    )
    work.run(slopes, _excess, _reduce_excess, steps=len(REPAIR_MOMENTA.values))
    return score_pair(work, problem, dataclasses.replace(pair, p=slopes.p))


def certify(work: Workspace, problem: Problem, pair: PrimalDualPoint) -> Score:
    """Score a primal-dual pair of a model without blur, where d is -div p.

    That d may be too steep for the fidelity, or not be 0 at a missing pixel. Scaling p would close
    the gap slowly, or never. But a minimiser lies within the range of f, so the excess costs at
    most its size times the distance to the end of that range.
    """
    enforce_bounds(work, problem, pair)
    constrained = problem.known is not None or problem.bounds != (None, None)
    limited = pair.fidelity.slope_limit(1.0) is not None
    if not (constrained or limited):
        return score_pair(work, problem, pair)
    if not pair.prior.keeps_range:
        return _scaled(work, problem, pair)
    # An extreme pixel stretches the range so far that scaling does better.
    scores = [_scaled(work, problem, pair)] if problem.fences and not constrained else []
    ends = [clip(end, *problem.bounds) for end in (problem.lowest, problem.highest)]
    pair.by_range, (pair.low, pair.high) = True, ends
    return max([score_pair(work, problem, pair), *scores], key=lambda score: score.bound)


def _prior_of_f(s: PrimalDualPoint) -> Sums:
    penalty = s.prior.penalty(grad(s.f))
    return (total(penalty if s.tv_weight is None else s.tv_weight * penalty),)


def prior_of_image(problem: Problem, prior: Prior, fidelity: Fidelity) -> float:
    """The energy at u = f."""
    pair = PrimalDualPoint.of(problem, 0.0, prior, fidelity, None, None)
    return problem.workspace("float64").run(pair, _prior_of_f)[0]

"""The certificates of the models that measure v by the G-norm: the least max|g| with div g = v."""

from __future__ import annotations

from dataclasses import dataclass

from tvsolve._arrays import Array
from tvsolve._certificates.fields import centred, channel_means, longest, reconcile, with_divergence
from tvsolve._certificates.hilbert import CartoonState, dual_terms, prior_terms
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import clamp, div, dot, grad, largest, length, power, square, total
from tvsolve._engine.state import State, Sums
from tvsolve._engine.workspace import Workspace
from tvsolve._operators.blurring import Blurring
from tvsolve._problem import Problem

_LEAST = 1e-300  # keeps a quotient finite in float64


class _Terms(CartoonState):
    flux: Array = None  # the solver's g
    limit: float | None = None  # on its length
    feasible: Array = None  # g within that limit
    residual: Array = None
    v: Array = None


def _feasible(s: _Terms) -> Sums:
    s.feasible = s.flux if s.limit is None else clamp(s.flux, s.limit)
    return (largest(length(s.feasible)),)


def _cartoon(s: _Terms) -> None:
    rest = s.f - div(s.feasible)
    s.u = rest if s.residual is None else rest - s.residual


def _dual_variation(s: _Terms) -> Sums:
    return (total(length(grad(s.divergence))),)


def _residual_terms(s: _Terms) -> Sums:
    s.v = div(s.feasible)
    return total(square(s.f - s.u - s.v)), total(square(s.divergence))


def certify(
    work: Workspace,
    problem: Problem,
    lam: float,
    flux: Array,
    p: Array,
    *,
    budget: float | None = None,
    alpha: float = 0.0,
    residual: Array = None,
    u: Array = None,
) -> Score:
    """Score v = div(flux). Unless it is given, u is f - v, less any residual.

    The G-norm is a penalty of weight `budget`, or else is bounded by λ. `alpha` weighs a residual.
    """
    cartoon = work.empty(problem.shape) if u is None else u
    split = _Terms(f=problem.f, centre=problem.centre, u=cartoon, p=p, flux=flux, residual=residual)
    split.limit = lam if budget is None else None
    derived = [_cartoon] if u is None else []
    stages = (_feasible, dual_terms, *derived, prior_terms, _dual_variation)
    g_norm, linear, gauge, energy, prior_gap, dual_tv = work.run(split, *stages, wide=True)
    shrink = 1 / max(gauge, 1.0)
    if budget is not None:
        bound = linear * min(shrink, budget / max(dual_tv, _LEAST))
        energy += budget * g_norm
        return Score(energy, split.u, bound, prior_gap, w=-split.divergence, g_norm=g_norm)
    bound = shrink * (linear - lam * dual_tv)
    if alpha:
        split.v = work.empty(problem.shape)
        misfit, dual_square = work.run(split, _residual_terms, wide=True)
        energy, bound = energy + misfit / (2 * alpha), bound - shrink**2 * alpha * dual_square / 2
    return Score(energy, split.u, bound, prior_gap, v=split.v, g_norm=g_norm)


@dataclass(frozen=True)
class _Exponents:
    p: float
    q: float  # 1/p + 1/q = 1


class _Norms(State):
    flux: Array
    divergence: Array
    exponents: _Exponents
    longest_flux: float = 1.0  # lengths are divided by the largest, so that no power overflows
    steepest: float = 1.0


def _steepest(s: _Norms) -> Sums:
    return (largest(length(grad(s.divergence))),)


def _powers(s: _Norms) -> Sums:
    flux = power(length(s.flux) * (1 / s.longest_flux), s.exponents.p)
    return total(flux), total(power(length(grad(s.divergence)) * (1 / s.steepest), s.exponents.q))


def certify_lp(
    work: Workspace,
    problem: Problem,
    lam: float,
    exponent: float,
    alpha: float,
    primal: tuple[Array, Array],
    p: Array,
) -> Score:
    """Score a flux and a residual, where the flux costs N/λ times its mean Lᵖ norm."""
    (flux, residual), count = primal, problem.pixels
    u, v = work.empty(problem.shape), work.empty(problem.shape)
    split = _Terms(f=problem.f, centre=problem.centre, u=u, v=v, p=p, flux=flux, residual=residual)
    stages = (_feasible, dual_terms, _cartoon, prior_terms)
    g_norm, linear, gauge, energy, prior_gap = work.run(split, *stages, wide=True)
    misfit, dual_square = work.run(split, _residual_terms, wide=True)
    exponents = _Exponents(exponent, exponent / (exponent - 1) if exponent > 1 else 1.0)
    norms = _Norms(flux=flux, divergence=split.divergence, exponents=exponents)
    (steepest,) = work.run(norms, _steepest, wide=True)
    norms.longest_flux, norms.steepest = g_norm or 1.0, steepest or 1.0
    flux_powers, slope_powers = work.run(norms, _powers, wide=True)
    dual_norm = steepest * (slope_powers / count) ** (1 - 1 / exponent)
    shrink = 1 / max(gauge, lam * dual_norm, 1.0)
    energy += misfit / (2 * alpha) + count / lam * g_norm * (flux_powers / count) ** (1 / exponent)
    bound = shrink * linear - shrink**2 * alpha * dual_square / 2
    return Score(energy, split.u, bound, prior_gap, v=split.v, g_norm=g_norm)


def _pairing(s: _Terms) -> Sums:
    return (total(dot(s.centre - s.f, s.divergence)),)


def certify_blurred(
    work: Workspace,
    problem: Problem,
    blur: Blurring,
    budget: float,
    primal: tuple[Array, Array],
    dual: tuple[Array, Array],
) -> Score:
    """Score (u, g) by (w, p), given that div g ≈ f - Ku and Kᵀw ≈ div p."""
    (u, flux), convolution, f = primal, blur.convolution, problem.data("float64")
    u = work.copy(u, "float64")
    # Only a v of zero mean has a G-norm.
    u = work.copy(u + channel_means(f - convolution(u)) / convolution.gain)
    ku = convolution(work.copy(u, "float64"))
    g_norm = longest(work, with_divergence(work, blur.cosine, flux, f - ku))
    w, p = reconcile(work, blur, centred(dual[0]), dual[1], 1.0, adjoint=True)
    w = centred(work.copy(w, "float64"))
    p = with_divergence(work, blur.cosine, p, convolution.adjoint(w))
    split = _Terms(f=problem.f, centre=problem.centre, u=u, p=dual[1], divergence=w)
    stages = (prior_terms, _dual_variation, _pairing)
    tv, prior_gap, dual_tv, linear = work.run(split, *stages, wide=True)
    bound = linear / max(longest(work, p), dual_tv / budget, _LEAST)
    return Score(tv + budget * g_norm, u, bound, prior_gap, ku=ku, w=-w, g_norm=g_norm)

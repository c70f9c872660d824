"""The certificate of a wavelet prior with an L¹ fidelity."""

from __future__ import annotations

from tvsolve._arrays import Array, namespace
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import clamp, dot, length, maximum, square, total
from tvsolve._engine.state import State, Sums
from tvsolve._engine.workspace import Workspace
from tvsolve._operators.haar import Wavelet
from tvsolve._problem import Problem
from tvsolve._terms.fidelities import Absolute


class _Details(State):
    coefficients: Array
    weights: Array
    p: Array
    feasible: Array = None  # p within its weights


def _prior_terms(s: _Details) -> Sums:
    s.feasible = clamp(s.p, s.weights)
    prior = s.weights * length(s.coefficients)
    return total(prior), total(prior - dot(s.feasible, s.coefficients))


class _Fit(State):
    f: Array
    centre: float  # the details of a constant are zero, so taking this from f only saves rounding
    u: Array
    lam: float
    fidelity: Absolute
    slope: Array  # Wᵀp
    excess: Array = None  # the factor by which it is too steep


def _fidelity_terms(s: _Fit) -> Sums:
    s.excess = maximum(s.lam * length(s.slope), 1.0)
    return (total(s.fidelity.penalty(s.f - s.u, s.lam)),)


def _bound(s: _Fit) -> Sums:
    slope = s.slope / s.excess
    return (total(dot(s.f - s.centre, slope) - 0.5 * s.fidelity.alpha * square(slope)),)


def _block_maxima(plane: Array, side: int) -> Array:
    """Each pixel's value replaced by the largest in its block. The values are at least 0."""
    xp, (height, width) = namespace(plane), plane.shape
    tall, wide = min(side, height), min(side, width)
    rows, columns = -(-height // tall), -(-width // wide)
    padded = xp.zeros((rows * tall, columns * wide), dtype=plane.dtype, device=plane.device)
    padded[:height, :width] = plane
    blocks = xp.reshape(padded, (rows, tall, columns, wide))
    maxima = xp.max(xp.max(blocks, axis=1, keepdims=True), axis=3, keepdims=True)
    return xp.reshape(xp.broadcast_to(maxima, blocks.shape) + 0, padded.shape)[:height, :width]


def prior_terms(
    work: Workspace, problem: Problem, wavelet: Wavelet, u: Array, p: Array = None
) -> tuple[float, float, Array]:
    """The prior, its gap, and the dual coefficients made feasible."""
    weights = problem.once("weights", lambda: work.copy(wavelet.weights, "float64"))
    coefficients = wavelet(work.copy(u, "float64"))
    bands = _Details(coefficients=coefficients, weights=weights, p=coefficients if p is None else p)
    prior, gap = work.run(bands, _prior_terms, wide=True)
    return prior, gap, bands.feasible


def certify(
    work: Workspace,
    problem: Problem,
    lam: float,
    wavelet: Wavelet,
    fidelity: Absolute,
    u: Array,
    p: Array,
) -> Score:
    """Score (u, p), scaling p to a slope of at most 1/λ, as u may leave the range of f.

    The orthonormal problem falls apart into its coarsest blocks, and each has its own scale.
    """
    prior, prior_gap, p = prior_terms(work, problem, wavelet, u, p)
    slope = wavelet.adjoint(p)
    fit = _Fit(f=problem.f, centre=problem.centre, u=u, lam=lam, fidelity=fidelity, slope=slope)
    (penalty,) = work.run(fit, _fidelity_terms, wide=True)
    fit.excess = _block_maxima(fit.excess, wavelet.block)
    return Score(prior + penalty, u, work.run(fit, _bound, wide=True)[0], prior_gap)

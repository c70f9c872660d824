"""The certificate of a pointwise model with blur."""

from __future__ import annotations

from tvsolve._arrays import Array
from tvsolve._certificates.fields import channel_means, reconcile, with_divergence
from tvsolve._certificates.pointwise import PrimalDualPoint, enforce_bounds, score_pair
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import TINY, clip
from tvsolve._engine.workspace import Workspace
from tvsolve._operators.blurring import Blurring
from tvsolve._problem import Problem


def dual_point(
    work: Workspace,
    blur: Blurring,
    force: Array,
    p: Array,
    radius: Array = 1.0,
    reaction: Array = None,
    movable: Array | None = None,
) -> tuple[Array, Array]:
    """Project (force, p), in float64, onto the dual constraint `Kᵀ force + reaction = div p`."""
    offset = 0.0 if reaction is None else reaction

    def balanced(force: Array) -> Array:
        """Shift the force so that the left side sums to zero, as a divergence does."""
        surplus = blur.convolution.gain * channel_means(force)
        if reaction is not None:
            surplus = surplus + channel_means(work.xp.astype(reaction, force.dtype))
        share = 1.0 if movable is None else movable / (channel_means(movable) + TINY)
        return force - share * (surplus / blur.convolution.gain)

    near = balanced(force)
    near, p = reconcile(work, blur, near, p, radius, adjoint=True, offset=offset, movable=movable)
    if movable is not None:
        movable = work.copy(movable, "float64")
    exact = balanced(work.copy(near, "float64"))
    return exact, with_divergence(work, blur.cosine, p, blur.convolution.adjoint(exact) + offset)


def certify(
    work: Workspace,
    problem: Problem,
    pair: PrimalDualPoint,
    blur: Blurring,
    force: Array = None,
    reaction: Array = None,
    movable: Array | None = None,
) -> Score:
    """Score a pair, given multipliers: `force` of the fidelity, and `reaction` of the bounds."""
    if reaction is not None:
        pair.u = work.copy(pair.u)  # the iteration goes on from outside the bounds
        enforce_bounds(work, problem, pair)
        low, high = problem.bounds
        pair.reaction = clip(reaction, 0.0 if low is None else None, 0.0 if high is None else None)
    pair.ku = blur.convolution(work.copy(pair.u, "float64"))
    if force is None:  # that of a quadratic fidelity
        force = (pair.ku - problem.f) / pair.lam
    if problem.known is not None:
        force = force * problem.known
    radius = 1.0 if problem.tv_weight is None else problem.tv_weight
    force, pair.p = dual_point(work, blur, force, pair.p, radius, pair.reaction, movable)
    pair.slope = -force
    return score_pair(work, problem, pair)

"""The certificate of a pointwise model whose image is seen through a blur or another operator."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator

from tvsolve._arrays import Array
from tvsolve._certificates.fields import reconcile, with_divergence
from tvsolve._certificates.null_space import null_space
from tvsolve._certificates.pointwise import PrimalDualPoint, enforce_bounds, score_pair
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import clamp, clip, div, dot, grad, maximum, square, total, where
from tvsolve._engine.state import PerStep, State, Sums
from tvsolve._engine.workspace import Workspace
from tvsolve._operators.blurring import Blurring
from tvsolve._operators.forward import ForwardOperator
from tvsolve._problem import Problem
from tvsolve._terms.fidelities import KullbackLeibler

_ROUNDS = (5, 10)  # of a repair, between its tries at a bound
_FIELD_MOMENTA = PerStep([0.8] * 9 + [0.0])  # the steps of the field in one round
_UNLIMITED = 1e30


class _Mismatch(State):
    """The two sides of the dual constraint `div p = Kᵀ force + reaction`."""

    p: Array
    before: Array  # p before the momentum of its own steps,
    last: Array  # and before that of the rounds
    radius: Array
    step: float
    momentum: float = 0.0
    adjoint_force: Array = None
    least: Array = None  # the range of the reaction, which is free where u is at a bound
    most: Array = None
    defect: Array = None
    direction: Array = None  # the defect, preconditioned


def _defect(s: _Mismatch) -> None:
    defect = div(s.p) - s.adjoint_force
    s.defect = defect if s.least is None else defect - clip(defect, s.least, s.most)


def _reduce_defect(s: _Mismatch) -> None:
    moved = clamp(s.p + s.step * grad(s.defect), s.radius)
    s.p = moved + s.momentum * (moved - s.before)
    s.before = moved


def _push_field(s: _Mismatch) -> Sums:
    s.p = s.before + s.momentum * (s.before - s.last)
    s.last = s.before
    s.before = s.p
    return (total(dot(s.direction, s.defect)),)


class _Force(State):
    force: Array
    last: Array  # the force before momentum
    movable: Array | None
    change: Array = None
    step: float = 1.0
    momentum: float = 0.0


def _size_of_change(s: _Force) -> Sums:
    return (total(square(s.change if s.movable is None else s.movable * s.change)),)


def _push_force(s: _Force) -> None:
    moved = s.force + s.step * (s.change if s.movable is None else s.movable * s.change)
    s.force = moved + s.momentum * (moved - s.last)
    s.last = moved


def _repairs(
    work: Workspace,
    operator: ForwardOperator,
    dual: tuple[Array, Array, Array | None],
    radius: Array,
    movable: Array | None,
) -> Iterator[tuple[Array, Array, Array | None]]:
    """Move (force, p, reaction) toward the dual constraint, and yield it now and then.

    Correcting p alone would lift its longest vector, and the certificate scales everything by that.
    So this minimises the constraint's defect over all three, by accelerated gradient steps. The
    field takes many for each of the force's, since only those call the operator.
    """
    force, p, reaction = dual
    step = 1 / work.grid.norm_squared
    fields = {name: work.copy(p) for name in ("p", "before", "last")}
    sides = _Mismatch(**fields, radius=radius, step=step)
    if reaction is not None:
        sides.least = work.copy(where(reaction < 0.0, -_UNLIMITED, 0 * reaction))
        sides.most = work.copy(where(reaction > 0.0, _UNLIMITED, 0 * reaction))
    moving = _Force(force=work.copy(force), last=work.copy(force), movable=movable)
    precondition, tries = operator.preconditioner(work), list(itertools.accumulate(_ROUNDS))
    for done in range(tries[-1] + 1):
        sides.adjoint_force = work.refill(sides.adjoint_force, operator.adjoint(moving.force))
        sides.momentum = _FIELD_MOMENTA
        work.run(sides, _defect, _reduce_defect, steps=len(_FIELD_MOMENTA.values))
        work.run(sides, _defect)
        if done in tries:
            if reaction is not None:
                with work.grid.active():
                    reaction = clip(div(sides.p) - sides.adjoint_force, sides.least, sides.most)
            yield moving.force, sides.p, reaction
        sides.direction = work.refill(sides.direction, precondition(sides.defect))
        moving.change = work.refill(moving.change, operator(sides.direction))
        moving.momentum = sides.momentum = done / (done + 3)
        (descent,), (curvature,) = work.run(sides, _push_field), work.run(moving, _size_of_change)
        if moving.step * curvature > descent > 0:  # the operator's bound was too low
            moving.step = descent / curvature
        work.run(moving, _push_force)


def prepared(
    work: Workspace,
    problem: Problem,
    pair: PrimalDualPoint,
    operator: ForwardOperator,
    force: Array | None,
    reaction: Array | None,
) -> tuple[Array, Array | None]:
    """Put u within its bounds and apply K. Returns the multipliers, with signs that are allowed."""
    if reaction is not None:
        pair.u = work.copy(pair.u)  # the iteration goes on from outside the bounds
        enforce_bounds(work, problem, pair)
        low, high = problem.bounds
        reaction = clip(reaction, 0.0 if low is None else None, 0.0 if high is None else None)
    pair.ku = operator(work.copy(pair.u, "float64"))
    if isinstance(pair.fidelity, KullbackLeibler):  # an FFT rounds a K u of 0 to either side
        pair.ku = maximum(pair.ku, 0.0)
    if force is None:  # that of a quadratic fidelity
        force = (pair.ku - problem.observed) / pair.lam
    return force if problem.known is None else force * problem.known, reaction


def score_with_force(
    work: Workspace, problem: Problem, pair: PrimalDualPoint, force: Array, adjoint_force: Array
) -> Score:
    """Score a pair whose dual point meets the constraint, with this force and its Kᵀ."""
    if problem.observed is problem.f:
        pair.slope = -force
        return score_pair(work, problem, pair)
    # The data are not on the grid of u. So the prior is scored with a v of 0, and then the rest.
    prior = dataclasses.replace(pair, f=pair.u, ku=None, slope=work.zeros(problem.shape))
    score = score_pair(work, problem, prior)
    xp, pair.shrink, v = problem.xp, prior.shrink, problem.observed - pair.ku
    energy, gap = (
        float(xp.sum(x * x)) / (2 * pair.lam) for x in (v, v + pair.lam * pair.shrink * force)
    )
    # This is 0 for an exact adjoint. It charges the bound with the operator's own rounding.
    gap += abs(float(xp.sum(force * pair.ku) - xp.sum(adjoint_force * pair.u)))
    return score._replace(
        energy=score.energy + energy, bound=score.bound + energy - gap, ku=pair.ku
    )


def certify(
    work: Workspace,
    problem: Problem,
    pair: PrimalDualPoint,
    operator: ForwardOperator,
    multipliers: tuple[Array | None, Array | None],
    movable: Array | None,
    tol: float,
) -> Score:
    """Score a pair, given the multipliers of the fidelity and of the bounds: force and reaction."""
    force, reaction = prepared(work, problem, pair, operator, *multipliers)
    radius = 1.0 if problem.tv_weight is None else problem.tv_weight
    constants, best = null_space(problem, operator, movable), Score(math.inf, pair.u, -math.inf)
    force, reaction = constants.balanced(force, reaction)
    if isinstance(operator, Blurring) and operator.diagonal and movable is None:
        offset = 0.0 if reaction is None else reaction
        near = reconcile(work, operator, force, pair.p, radius, adjoint=True, offset=offset)
        candidates = iter([(*near, reaction)])
    else:
        candidates = _repairs(work, operator, (force, pair.p, reaction), radius, movable)
    for force, p, reaction in candidates:
        force, pair.reaction = constants.balanced(force, reaction)
        adjoint_force = operator.adjoint(force)
        wanted = adjoint_force if reaction is None else adjoint_force + pair.reaction
        pair.p, pair.shrink = with_divergence(work, operator.cosine, p, wanted), 1.0
        score = score_with_force(work, problem, pair, force, adjoint_force)
        best = best if best.bound > score.bound else score
        # More rounds lessen only the share of the gap that comes from scaling the dual point.
        gap = score.energy - score.bound
        if not gap - (1 - pair.shrink) * score.energy < tol * score.energy < gap:
            break
    return best

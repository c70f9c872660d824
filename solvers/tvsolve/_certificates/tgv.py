"""The certificate of total generalised variation.

A dual point is a tensor field q with |q| ≤ ratio, whose field p = Eᵀq has |p| ≤ 1. That p then
bounds the optimum exactly as it would for total variation.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from tvsolve._arrays import Array, namespace
from tvsolve._certificates.blurred import prepared, score_with_force
from tvsolve._certificates.fields import conjugate_gradients
from tvsolve._certificates.null_space import null_space
from tvsolve._certificates.pointwise import REPAIR_MOMENTA, PrimalDualPoint, score_pair
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import clamp, div, grad, largest, length, total
from tvsolve._engine.state import State, Sums
from tvsolve._engine.workspace import Workspace
from tvsolve._operators.blurring import Blurring
from tvsolve._operators.forward import ForwardOperator
from tvsolve._operators.symmetrised import symmetrised, symmetrised_adjoint
from tvsolve._operators.transforms import reciprocal
from tvsolve._problem import Problem

# The cost of moving the force against that of moving q. With holes it is high, as conjugate
# gradients would otherwise need as many steps as the square of a hole's width.
_FORCE_COST, _FORCE_COST_WITH_HOLES = 1e-2, 10.0
_ROUNDS, _ROUGH_STEPS, _MOST_STEPS = 3, 8, 600
_OPERATOR_STEPS = 40  # the most that call a caller's operator in the last round
_LEFTOVER_GROWTH = 2.5  # the power of the image's side by which a residual's bound exceeds it


class _Dual(State):
    tensor: Array  # q
    ratio: float
    radius: Array
    step: float
    before: Array = None  # q before momentum
    momentum: float = REPAIR_MOMENTA
    field: Array = None  # Eᵀq, or its excess, or the gradient of `image`
    image: Array = None


def _excess(s: _Dual) -> None:
    field = symmetrised_adjoint(s.tensor)
    s.field = field - clamp(field, s.radius)


def _reduce_excess(s: _Dual) -> None:
    moved = clamp(s.tensor - s.step * symmetrised(s.field), s.ratio * s.radius)
    s.tensor = moved + s.momentum * (moved - s.before)
    s.before = moved


def _field(s: _Dual) -> None:
    s.field = symmetrised_adjoint(s.tensor)


def _gauges(s: _Dual) -> Sums:
    inverse = 1 / s.radius
    return largest(length(s.field * inverse)), largest(length(s.tensor * (inverse / s.ratio)))


def _slopes(s: _Dual) -> None:
    s.field = grad(s.image)


def _hessian(s: _Dual) -> None:
    s.tensor = symmetrised(s.field)


def _hessian_adjoint(s: _Dual) -> None:
    s.image = -div(s.field)


class _Primal(State):
    u: Array
    slope: Array  # w
    ratio: float
    tv_weight: Array | None


def _beyond_tv(s: _Primal) -> Sums:
    gradient = grad(s.u)
    extra = length(gradient - s.slope) + s.ratio * length(symmetrised(s.slope)) - length(gradient)
    return (total(extra if s.tv_weight is None else s.tv_weight * extra),)


def _repair(work: Workspace, dual: _Dual) -> None:
    dual.before = work.copy(dual.tensor)
    work.run(dual, _excess, _reduce_excess, steps=len(REPAIR_MOMENTA.values))


def _summed_twice(residual: Array) -> float:
    """A bound B with ⟨residual, u⟩ ≤ B Σ|second differences of u|, for a residual ⊥ all ramps.

    This is summation by parts: along an axis, u is its first value plus a sum of differences.
    """
    xp, result = namespace(residual), 0.0

    def tails(x: Array, axis: int) -> tuple[Array, Array]:
        sums = xp.flip(xp.cumulative_sum(xp.flip(x, axis=axis), axis=axis), axis=axis)
        lead = (slice(None),) * axis
        return sums[(*lead, 0, ...)], sums[(*lead, slice(1, sums.shape[axis]), ...)]

    for last in range(residual.ndim - 1, 0, -1):
        residual, slopes = tails(residual, last)
        for axis in range(last if 0 not in slopes.shape else 0, 0, -1):
            slopes, curvatures = tails(slopes, axis)
            result += 0.0 if 0 in curvatures.shape else float(xp.max(xp.abs(curvatures)))
    return result * math.sqrt(residual.shape[0])


class Inversion(NamedTuple):
    """K, which may be the identity if there are holes, with the multipliers and the tolerance."""

    operator: ForwardOperator
    force: Array | None
    reaction: Array | None
    tol: float


class _DualConstraint:
    """The dual constraint Kᵀy + m = div Eᵀq, with y = 0 at missing pixels, solved iteratively."""

    def __init__(self, problem: Problem, operator: ForwardOperator) -> None:
        self.problem, self.operator, self.work = problem, operator, problem.workspace("float64")
        self.known = 1.0 if problem.known is None else self.work.copy(problem.known)
        self.inverse_cost = 1 / (_FORCE_COST if problem.known is None else _FORCE_COST_WITH_HOLES)
        share = self.inverse_cost * problem.known_pixels / problem.pixels
        symbol = operator.cosine.laplacian**2 + share * operator.normal_estimate
        self.inverse = self.work.copy(reciprocal(symbol))

    def _run(self, image: Array, tensor: Array, *stages: Callable[[_Dual], None]) -> _Dual:
        state = _Dual(tensor=tensor, image=image, ratio=1.0, radius=1.0, step=0.0)
        self.work.run(state, *stages)
        return state

    def _hessian(self, z: Array) -> Array:
        return self._run(z, None, _slopes, _hessian).tensor

    def _hessian_adjoint(self, tensor: Array) -> Array:
        return self._run(None, tensor, _field, _hessian_adjoint).image

    def _fourth_order(self, z: Array) -> Array:
        return self._hessian_adjoint(self._hessian(z))

    def _system(self, z: Array) -> Array:
        normal = self.operator.adjoint(self.known * self.operator(z))
        return self._fourth_order(z) + self.inverse_cost * normal

    def project(
        self, force: Array, reaction: Array, dual: _Dual, steps: int, enough: float
    ) -> Array:
        """Project the force and the tensor toward the constraint, and return the force."""
        precondition = functools.partial(self.operator.cosine.filter, symbol=self.inverse)
        residual = self.operator.adjoint(force) + reaction + self._hessian_adjoint(dual.tensor)
        z = conjugate_gradients(self._system, precondition, residual, steps, enough)
        dual.tensor = dual.tensor - self._hessian(z)
        return force - self.inverse_cost * self.known * self.operator(z)

    def project_tensor(self, wanted: Array, dual: _Dual, enough: float) -> None:
        """Project the tensor alone toward div Eᵀq = `wanted`, which takes no call of K."""
        cosine, ramps = self.operator.cosine, null_space(self.problem, self.operator, ramps=True)
        inverse = self.work.copy(reciprocal(cosine.laplacian**2))
        residual = ramps.without(wanted + self._hessian_adjoint(dual.tensor))

        def precondition(x: Array) -> Array:
            return ramps.without(cosine.filter(x, inverse))

        z = conjugate_gradients(self._fourth_order, precondition, residual, _MOST_STEPS, enough)
        dual.tensor = dual.tensor - self._hessian(z)

    def residual_bound(self, wanted: Array, dual: _Dual) -> float:
        """Bound the effect of the remaining residual, as a fraction of the prior.

        Second differences are E w plus differences of ∇u - w, so the prior bounds their sum.
        """
        grid, residual = self.problem.grid, wanted + self._hessian_adjoint(dual.tensor)
        per_prior = max(1 / dual.ratio, 3 * grid.ndim) / self.problem.least_weight
        return _summed_twice(residual) * per_prior / min(grid.weights) ** 2


def _make_feasible(work: Workspace, pair: PrimalDualPoint, dual: _Dual, spare: float) -> None:
    dual.field = None  # so that it is made anew in float64
    pair.shrink = spare / max(1.0, *work.run(dual, _field, _gauges, wide=True))
    pair.p = dual.field


def _score_inversion(
    problem: Problem, pair: PrimalDualPoint, dual: _Dual, inversion: Inversion
) -> Score:
    operator, work = inversion.operator, problem.workspace("float64")
    equation = problem.once("second-order equation", lambda: _DualConstraint(problem, operator))
    ramps = null_space(problem, operator, problem.known, ramps=True)
    force, reaction = ramps.balanced(inversion.force, inversion.reaction)
    offset, side = 0.0 if reaction is None else reaction, max(problem.shape[1:])
    enough = inversion.tol / 50 / side**_LEFTOVER_GROWTH
    # A caller's operator may be slow, or too coarse in its rounding for such a small residual.
    last = (
        (_MOST_STEPS, enough)
        if isinstance(operator, Blurring)
        else (_OPERATOR_STEPS, inversion.tol / side)
    )
    for limits in [(_ROUGH_STEPS, last[1])] * (_ROUNDS - 1) + [last]:
        _repair(work, dual)
        force = equation.project(force, offset, dual, *limits)
    force, pair.reaction = ramps.balanced(force, reaction)
    adjoint_force = operator.adjoint(force)
    wanted = adjoint_force if reaction is None else adjoint_force + pair.reaction
    if not isinstance(operator, Blurring):
        wanted = ramps.without(wanted)  # only rounding is left of them
        equation.project_tensor(wanted, dual, enough)
    _make_feasible(work, pair, dual, max(1 - equation.residual_bound(wanted, dual), 0.0))
    return score_with_force(work, problem, pair, force, adjoint_force)


def certify(
    work: Workspace,
    problem: Problem,
    pair: PrimalDualPoint,
    slope: Array,
    tensor: Array,
    ratio: float,
    inversion: Inversion | None = None,
) -> Score:
    """Score u with the field w in `slope`. Blur, an operator and holes need the `inversion`."""
    if inversion is not None:
        force, reaction = prepared(work, problem, pair, *inversion[:3])
        work = problem.workspace("float64")
        reaction = None if reaction is None else work.copy(reaction)
        inversion = inversion._replace(force=work.copy(force), reaction=reaction)
    radius = 1.0 if problem.tv_weight is None else problem.tv_weight
    step = 1 / work.grid.norm_squared
    dual = _Dual(tensor=work.copy(tensor), ratio=ratio, radius=radius, step=step)
    if inversion is None:
        _repair(work, dual)
        _make_feasible(work, pair, dual, 1.0)
        score = score_pair(work, problem, pair)
    else:
        score = _score_inversion(problem, pair, dual, inversion)
    primal = _Primal(u=pair.u, slope=slope, ratio=ratio, tv_weight=problem.tv_weight)
    return score._replace(energy=score.energy + work.run(primal, _beyond_tv, wide=True)[0])

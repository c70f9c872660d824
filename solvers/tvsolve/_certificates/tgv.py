"""The certificate of total generalised variation.

A dual point is a tensor field q with |q| ≤ ratio, whose field p = Eᵀq has |p| ≤ 1. That p then
bounds the optimum exactly as it would for total variation.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from tvsolve._arrays import Array, namespace, to_host
from tvsolve._certificates.fields import conjugate_gradients
from tvsolve._certificates.pointwise import REPAIR_MOMENTA, PrimalDualPoint, score_pair
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import clamp, div, grad, largest, length, total
from tvsolve._engine.state import State, Sums
from tvsolve._engine.workspace import Workspace
from tvsolve._operators.blurring import Blurring
from tvsolve._operators.symmetrised import symmetrised, symmetrised_adjoint
from tvsolve._operators.transforms import reciprocal
from tvsolve._problem import Problem

# The cost of moving the force against that of moving q. With holes it is high, as conjugate
# gradients would otherwise need as many steps as the square of a hole's width.
_FORCE_COST, _FORCE_COST_WITH_HOLES = 1e-2, 10.0
_ROUNDS, _ROUGH_STEPS, _MOST_STEPS = 3, 8, 600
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


class _DualConstraint:
    """The dual constraint Kᵀy = div Eᵀq, with y = 0 at missing pixels, solved iteratively."""

    def __init__(self, problem: Problem, blur: Blurring) -> None:
        self.problem, self.blur, self.work = problem, blur, problem.workspace("float64")
        work, kernel = self.work, blur.convolution
        self.known = 1.0 if problem.known is None else work.copy(problem.known)
        self.inverse_cost = 1 / (_FORCE_COST if problem.known is None else _FORCE_COST_WITH_HOLES)
        share = self.inverse_cost * problem.known_pixels / problem.pixels
        symbol = blur.cosine.laplacian**2 + share * blur.normal_estimate
        self.inverse = work.copy(reciprocal(symbol))
        size = problem.shape[1:]
        ramps = np.stack([np.ones(size), *(np.indices(size).T / size - 0.5).T])
        self.ramps = work.xp.reshape(self.known * kernel(work.copy(ramps)), (len(ramps), -1))

    def _run(self, image: Array, tensor: Array, *stages: Callable[[_Dual], None]) -> _Dual:
        state = _Dual(tensor=tensor, image=image, ratio=1.0, radius=1.0, step=0.0)
        self.work.run(state, *stages)
        return state

    def _system(self, z: Array) -> Array:
        kernel = self.blur.convolution
        hessian = self._run(z, None, _slopes, _hessian).tensor
        fourth = self._run(None, hessian, _field, _hessian_adjoint).image
        return fourth + self.inverse_cost * kernel.adjoint(self.known * kernel(z))

    def residual(self, force: Array, tensor: Array) -> Array:
        fourth = self._run(None, tensor, _field, _hessian_adjoint).image
        return self.blur.convolution.adjoint(force) + fourth

    def project(self, force: Array, dual: _Dual, steps: int, enough: float) -> Array:
        """Project the force and the tensor toward the constraint, and return the force."""
        precondition = functools.partial(self.blur.cosine.filter, symbol=self.inverse)
        residual = self.residual(force, dual.tensor)
        z = conjugate_gradients(self._system, precondition, residual, steps, enough)
        dual.tensor = dual.tensor - self._run(z, None, _slopes, _hessian).tensor
        return force - self.inverse_cost * self.known * self.blur.convolution(z)

    def without_ramps(self, force: Array) -> Array:
        """Make the force orthogonal to affine images, which are the prior's null space."""
        xp, ramps = self.work.xp, self.ramps
        inverse = np.linalg.pinv(to_host(ramps @ ramps.T), hermitian=True)
        rows = xp.reshape(force, (force.shape[0], -1))
        amounts = rows @ ramps.T @ xp.asarray(inverse, device=force.device)
        return force - xp.reshape(amounts @ ramps, force.shape)

    def residual_bound(self, force: Array, dual: _Dual) -> float:
        """Bound the effect of the remaining residual, as a fraction of the prior.

        Second differences are E w plus differences of ∇u - w, so the prior bounds their sum.
        """
        grid = self.problem.grid
        per_prior = max(1 / dual.ratio, 3 * grid.ndim) / self.problem.least_weight
        return _summed_twice(self.residual(force, dual.tensor)) * per_prior / min(grid.weights) ** 2


def certify(
    work: Workspace,
    problem: Problem,
    pair: PrimalDualPoint,
    slope: Array,
    tensor: Array,
    ratio: float,
    blur: Blurring | None,
    tol: float,
) -> Score:
    """Score u with the field w in `slope`. With blur or holes, `blur` is K, or the identity."""
    if blur is not None:
        work = problem.workspace("float64")
    radius = 1.0 if problem.tv_weight is None else problem.tv_weight
    step = 1 / work.grid.norm_squared
    dual = _Dual(tensor=work.copy(tensor), ratio=ratio, radius=radius, step=step)
    spare = 1.0
    if blur is None:
        _repair(work, dual)
    else:
        equation = problem.once("second-order equation", lambda: _DualConstraint(problem, blur))
        pair.ku = blur.convolution(work.copy(pair.u))
        if pair.slope is None:
            force = equation.known * (pair.ku - problem.f) / pair.lam
        else:
            force = -work.copy(pair.slope)
        enough = tol / 50 / max(problem.shape[1:]) ** _LEFTOVER_GROWTH
        for steps in [_ROUGH_STEPS] * (_ROUNDS - 1) + [_MOST_STEPS]:
            _repair(work, dual)
            force = equation.project(force, dual, steps, enough)
        force = equation.without_ramps(force)
        pair.slope, spare = -force, max(1 - equation.residual_bound(force, dual), 0.0)
    dual.field = None  # so that it is made anew in float64
    pair.shrink = spare / max(1.0, *work.run(dual, _field, _gauges, wide=True))
    pair.p = dual.field
    score = score_pair(work, problem, pair)
    primal = _Primal(u=pair.u, slope=slope, ratio=ratio, tv_weight=problem.tv_weight)
    return score._replace(energy=score.energy + work.run(primal, _beyond_tv, wide=True)[0])

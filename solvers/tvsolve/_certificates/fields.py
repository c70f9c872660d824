"""Projections of dual fields onto their divergence constraints."""

from __future__ import annotations

from collections.abc import Callable

from tvsolve._arrays import Array, namespace
from tvsolve._engine.ops import clamp, div, grad, largest, length
from tvsolve._engine.state import State, Sums
from tvsolve._engine.workspace import Workspace
from tvsolve._operators.blurring import Blurring
from tvsolve._operators.transforms import Cosine, reciprocal
from tvsolve._problem import Problem

# The cost of moving the image, against that of moving the field. The second is higher, so that
# conjugate gradients converge where no transform solves the system.
_IMAGE_COST, _ITERATIVE_IMAGE_COST = 3e-4, 1e-2
# These three closed the gap soonest on photographs under Gaussian and motion blur.
_CONJUGATE_STEPS, _ROUNDS, _RELAXATION = 12, 5, 1.8

Linear = Callable[[Array], Array]


class _Repair(State):
    field: Array
    wanted: Array = None  # the divergence that the field should have
    defect: Array = None
    potential: Array = None  # whose gradient cancels the defect
    radius: Array = 1.0
    relaxation: float = 1.0


def _clamp(s: _Repair) -> None:
    s.field = s.field + s.relaxation * (clamp(s.field, s.radius) - s.field)


def _defect(s: _Repair) -> None:
    s.defect = div(s.field) - s.wanted


def _add_gradient(s: _Repair) -> None:
    s.field = s.field + grad(s.potential)


def _longest(s: _Repair) -> Sums:
    return (largest(length(s.field)),)


def longest(work: Workspace, field: Array) -> float:
    return work.run(_Repair(field=field), _longest, wide=True)[0]


def channel_means(image: Array) -> Array:
    return namespace(image).mean(image, axis=tuple(range(1, image.ndim)), keepdims=True)


def centred(image: Array) -> Array:
    return image - channel_means(image)


def cosine_of(problem: Problem) -> Cosine:
    size, weights = problem.shape[1:], problem.grid.weights
    return problem.once("cosine", lambda: Cosine(size, problem.threads, weights))


def with_divergence(work: Workspace, cosine: Cosine, field: Array, wanted: Array) -> Array:
    """The field nearest to `field`, in float64, whose divergence is `wanted` less its mean."""
    repair = _Repair(field=work.copy(field, "float64"), wanted=wanted)
    work.run(repair, _defect, wide=True)
    inverse = work.copy(reciprocal(cosine.laplacian), "float64")
    repair.potential = cosine.filter(repair.defect, inverse, overwrite=True)
    work.run(repair, _add_gradient, wide=True)
    return repair.field


def shortened(work: Workspace, cosine: Cosine, field: Array, radius: float, wanted: Array) -> Array:
    """Move a field toward |field| ≤ radius, keeping its divergence at `wanted`."""
    repair = _Repair(field=work.copy(field), radius=radius, wanted=wanted, relaxation=_RELAXATION)
    inverse = work.copy(reciprocal(cosine.laplacian))
    for _ in range(4 * _ROUNDS):
        work.run(repair, _clamp, _defect)
        repair.potential = cosine.filter(repair.defect, inverse)
        work.run(repair, _add_gradient)
    return repair.field


def conjugate_gradients(
    system: Linear, precondition: Linear, residual: Array, steps: int, enough: float = 0.0
) -> Array:
    """Solve `system(x) = residual` by preconditioned CG, for `steps` or to an RMS of `enough`."""
    xp = namespace(residual)
    solution = direction = xp.zeros_like(residual)
    before = 1.0
    for _ in range(steps):
        if enough and float(xp.mean(residual * residual)) <= enough**2:
            break
        descent = precondition(residual)
        size = float(xp.sum(residual * descent))
        direction, before = descent + size / before * direction, size
        image = system(direction)
        curvature = float(xp.sum(direction * image))
        if not min(size, curvature) > 0:
            break
        solution = solution + size / curvature * direction
        residual = residual - size / curvature * image
    return solution


def reconcile(
    work: Workspace,
    blur: Blurring,
    image: Array,
    field: Array,
    radius: Array,
    *,
    adjoint: bool,
    offset: Array = 0.0,
) -> tuple[Array, Array]:
    """Move a pair toward `div field = K image + offset`, or Kᵀ, and `|field| ≤ radius`.

    An iterate meets the equation only roughly. Correcting the field alone would lift its longest
    vector, and the certificate scales everything by that. So these alternating projections put
    most of the correction into the image, at all frequencies that K passes.
    """
    kernel, cosine = blur.convolution, blur.cosine
    forward, back = (kernel.adjoint, kernel) if adjoint else (kernel, kernel.adjoint)
    diagonal = kernel.symmetric
    cost = _IMAGE_COST if diagonal else _ITERATIVE_IMAGE_COST
    inverse = work.copy(reciprocal(cosine.laplacian + blur.normal_estimate / cost))

    def system(x: Array) -> Array:
        with work.grid.active():
            return centred(forward(back(x) / cost)) - div(grad(x))

    def precondition(x: Array) -> Array:
        return centred(cosine.filter(x, inverse))

    repair, image = _Repair(field=work.copy(field), radius=radius), work.copy(image)
    for _ in range(_ROUNDS):
        repair.wanted = forward(image) + offset
        work.run(repair, _clamp, _defect)
        if diagonal:
            repair.potential = precondition(repair.defect)
        else:
            defect = centred(repair.defect)
            repair.potential = conjugate_gradients(system, precondition, defect, _CONJUGATE_STEPS)
        image = image + back(repair.potential) / cost
        work.run(repair, _add_gradient)
        repair.relaxation = _RELAXATION
    return image, repair.field

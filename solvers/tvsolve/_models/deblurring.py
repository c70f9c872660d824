"""What the models with `blur=` share."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from tvsolve._arrays import Array, namespace
from tvsolve._engine.ops import clamp, div, grad, largest, square
from tvsolve._engine.workspace import Workspace
from tvsolve._methods.solver import Parts
from tvsolve._models.base import Model
from tvsolve._operators.convolution import Convolution
from tvsolve._operators.kernels import blur_kernel
from tvsolve._operators.transforms import Cosine, add_gradient, defect, reciprocal, with_divergence
from tvsolve._problem import Problem

_RELUCTANCE = 3e-4  # the cost of moving the image, against that of moving the field
_ASYMMETRIC_RELUCTANCE = 1e-2  # higher, for conjugate gradients to converge
_CONJUGATE_STEPS = 12
_ROUNDS = 5
_OVERSHOOT = 1.8
_POWER_STEPS = 25
_MARGIN = 1.1  # power iteration approaches the largest eigenvalue from below

Linear = Callable[[Array], Array]


def centred(image: Array) -> Array:
    return image - namespace(image).mean(image, axis=(1, 2), keepdims=True)


def _clamp_field(s: Any) -> None:
    s.field = s.field + s.reach * (clamp(s.field, s.radius) - s.field)


def _longest(s: Any) -> Any:
    return (largest(square(s.field)),)


def longest(work: Workspace, field: Array) -> float:
    return math.sqrt(work.sibling(field=field).run(_longest, wide=True)[0])


def _conjugate_gradients(system: Linear, precondition: Linear, residual: Array) -> Array:
    xp = namespace(residual)
    solution = direction = xp.zeros_like(residual)
    before = 1.0
    for _ in range(_CONJUGATE_STEPS):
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


class Deblurring:
    """A convolution on images of one size, with bounds on it that the DCT diagonalises."""

    def __init__(self, kernel: np.ndarray, problem: Problem) -> None:
        self.convolution = Convolution(kernel)
        self.cosine = Cosine(problem.shape[1:], problem.threads)

    @cached_property
    def normal_bound(self) -> np.ndarray:
        """KᵀK itself for a symmetric kernel. Else its sum over the kernel's four mirror images."""
        responses = (self.convolution.response(self.cosine.size, sign) for sign in (1, -1))
        both = sum(np.abs(response) ** 2 for response in responses)
        return np.asarray(both * (0.5 if self.convolution.symmetric else 2.0))

    @cached_property
    def adjoint_normal_bound(self) -> np.ndarray:
        """The same for KKᵀ. It sets the speed of a solve, and no certificate needs it."""
        if self.convolution.symmetric:
            return self.normal_bound
        # The edges spread each frequency over the others, so no response may count as zero.
        guess = self.normal_bound + 0.05 * self.normal_bound.max()
        root, cosine = guess**-0.5, self.cosine
        vector = np.random.default_rng(0).standard_normal((1, *cosine.size))
        for _ in range(_POWER_STEPS):
            image = cosine.inverse(root * vector / np.linalg.norm(vector))
            vector = root * cosine.forward(self.convolution(self.convolution.adjoint(image)))
        return _MARGIN * np.linalg.norm(vector) * guess

    def reconcile(
        self, work: Workspace, image: Array, field: Array, radius: float, f: Array | None = None
    ) -> tuple[Array, Array]:
        """Move a pair toward div field = K image - f (Kᵀ image, without f) and |field| ≤ radius.

        An iterate meets the equation only roughly. Correcting the field alone would lift its
        longest vector, and the certificate scales everything by that. So these alternating
        projections put most of the correction into the image, at all frequencies that K passes.
        """
        blur = self.convolution
        forward, back = (blur.adjoint, blur) if f is None else (blur, blur.adjoint)
        reluctance = _RELUCTANCE if blur.symmetric else _ASYMMETRIC_RELUCTANCE
        normal = self.normal_bound / (1 if blur.symmetric else 4)
        inverse = work.copy(reciprocal(self.cosine.laplacian + normal / reluctance))

        def system(x: Array) -> Array:
            return centred(forward(back(x))) / reluctance - div(grad(x))

        def precondition(x: Array) -> Array:
            return centred(self.cosine.filter(x, inverse))

        pair = work.sibling(field=work.copy(field), radius=radius)
        image, target = work.copy(image), 0.0 if f is None else f
        for turn in range(_ROUNDS):
            wanted = forward(image) - target
            pair.run(_clamp_field, defect, wanted=wanted, reach=_OVERSHOOT if turn else 1.0)
            if blur.symmetric:
                potential = precondition(pair.defect)
            else:
                potential = _conjugate_gradients(system, precondition, centred(pair.defect))
            image = image + back(potential) / reluctance
            pair.run(add_gradient, potential=potential)
        return image, pair.field

    def shorten(self, work: Workspace, field: Array, radius: float, wanted: Array) -> Array:
        """Move a field toward |field| ≤ radius, keeping its divergence at `wanted`."""
        pair = work.sibling(field=work.copy(field), radius=radius, wanted=wanted, reach=_OVERSHOOT)
        poisson = work.copy(reciprocal(self.cosine.laplacian))
        for _ in range(4 * _ROUNDS):
            pair.run(_clamp_field, defect)
            pair.run(add_gradient, potential=self.cosine.filter(pair.defect, poisson))
        return pair.field

    def dual_pair(self, work: Workspace, w: Array) -> tuple[Array, float]:
        """A float64 image near w with Kᵀw = div p exactly, and the max |p| of that field."""
        w, p = self.reconcile(work, centred(w), work.p, 1.0)
        w = centred(work.copy(w, "float64"))
        return w, longest(work, with_divergence(work, self.cosine, p, self.convolution.adjoint(w)))


@dataclasses.dataclass(eq=False)
class BlurModel(Model):
    """A model of `f - K u`."""

    blur: Any = None

    def __post_init__(self) -> None:
        if self.blur is not None:
            self.blur = blur_kernel(self.blur)

    def checked_lam(self, lam: float) -> float:
        if lam == 0 and self.blur is not None:
            raise ValueError("lam must be above 0 with blur: the exact inverse is unstable")
        return lam

    def layout(self) -> tuple[Any, ...]:
        return self.name, self.blur is None

    def deblurring(self, problem: Problem) -> Deblurring:
        kernel = np.ones((1, 1)) if self.blur is None else self.blur
        return problem.once("deblurring", lambda: Deblurring(kernel, problem))

    def untouched(self, problem: Problem) -> tuple[Parts, float]:
        if self.blur is None:
            return super().untouched(problem)
        return Parts(problem.f / float(self.blur.sum()), ku=problem.f), 0.0

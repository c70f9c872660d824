"""Priors: convex penalties on the gradient of the cartoon."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from tvsolve._arrays import Array
from tvsolve._engine.ops import clamp, length, maximum, minimum, rsqrt, sqrt, square, tiny

_LEAST_WEIGHT = 1e-12  # stands for 0 in a quotient whose square must be finite in float32


class Prior(ABC):
    """A convex penalty on `∇u` at one pixel, which is 0 for a gradient of 0 and nowhere less.

    Subclass it as a frozen dataclass of numbers, and write `penalty`, `conjugate` and `dual_prox`
    as for a `Fidelity`. A gradient, like its dual `p`, has an entry for each axis and channel.

    Attributes
    ----------
    keeps_range
        Set it if cutting `u` off at any two values never raises the penalty. A minimiser then lies
        within the range of `f`, which missing pixels and bounds need for their certificate.
    """

    keeps_range: ClassVar[bool] = False

    @abstractmethod
    def penalty(self, gradient: Array) -> Array:
        """The penalty's value at each pixel."""

    @abstractmethod
    def conjugate(self, p: Array) -> Array:
        """The greatest `⟨p, x⟩ - penalty(x)` at each pixel, for `gauge(p) <= 1`."""

    def gauge(self, p: Array) -> Array:
        """A norm of `p` at each pixel. Where it is at most 1, the conjugate must be finite."""
        return length(p)

    def dual_prox(self, p: Array, sigma: Array) -> Array:
        """The `x` with `gauge(x) <= 1` that minimises `sigma * conjugate(x) + |x - p|² / 2`."""
        raise NotImplementedError(f"{type(self).__name__} needs a dual_prox method")

    def ascend(self, p: Array, gradient: Array, sigma: Array, weight: Array) -> Array:
        """A dual step for `weight * penalty`. It follows from `dual_prox`."""
        inverse = 1 / maximum(weight, _LEAST_WEIGHT)
        return weight * self.dual_prox((p + sigma * gradient) * inverse, sigma * inverse)


@dataclass(frozen=True)
class TotalVariation(Prior):
    """|∇u|, the Euclidean length over all axes and channels."""

    keeps_range = True

    def penalty(self, gradient: Array) -> Array:
        return length(gradient)

    def conjugate(self, p: Array) -> Array:
        return 0.0

    def dual_prox(self, p: Array, sigma: Array) -> Array:
        return clamp(p, 1.0)

    def ascend(self, p: Array, gradient: Array, sigma: Array, weight: Array) -> Array:
        return clamp(p + sigma * gradient, weight)  # the same step, with no division


@dataclass(frozen=True)
class HuberPrior(Prior):
    """|∇u|²/(2ε) up to ε, and |∇u| - ε/2 beyond it."""

    keeps_range = True
    epsilon: float

    def penalty(self, gradient: Array) -> Array:
        gentle = minimum(length(gradient), self.epsilon)
        return gentle * gentle * (0.5 / self.epsilon) + (length(gradient) - gentle)

    def conjugate(self, p: Array) -> Array:
        return square(p) * (0.5 * self.epsilon)

    def dual_prox(self, p: Array, sigma: Array) -> Array:
        return clamp(p / (1 + sigma * self.epsilon), 1.0)

    def ascend(self, p: Array, gradient: Array, sigma: Array, weight: Array) -> Array:
        return clamp((p + sigma * gradient) * (weight / (weight + sigma * self.epsilon)), weight)


@dataclass(frozen=True)
class Surface(Prior):
    """√(|∇u|² + ε²) - ε: the total variation of a gradient with one more entry, ε."""

    keeps_range = True
    epsilon: float

    def penalty(self, gradient: Array) -> Array:
        steep = square(gradient)
        return steep / (sqrt(steep + self.epsilon**2) + self.epsilon)

    def conjugate(self, p: Array) -> Array:
        return self.epsilon * square(p) / (1 + sqrt(maximum(1 - square(p), 0.0)))

    def ascend(self, p: Array, gradient: Array, sigma: Array, weight: Array) -> Array:
        """A dual step of total variation on (∇u, ε), since the prox has no closed form."""
        extra = sqrt(maximum(weight * weight - square(p), 0.0)) + sigma * self.epsilon
        moved = p + sigma * gradient
        return moved * minimum(weight * rsqrt(square(moved) + extra * extra + tiny(moved)), 1.0)

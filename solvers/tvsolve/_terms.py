"""The terms that energies are made of: priors on ∇u, and fidelities on v.

Their methods are stages' formulas: they give one value a pixel, or map a pixel's vector.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from tvsolve._arrays import Array
from tvsolve._engine.ops import TINY, clamp, length, maximum, minimum, power, rsqrt, sqrt, square


@dataclass(frozen=True)
class TotalVariation:
    def value(self, gradient: Array) -> Array:
        return length(gradient)

    def conjugate(self, p: Array) -> Array:
        return 0.0

    def ascend(self, p: Array, gradient: Array, sigma: Array, unit: Array) -> Array:
        """A step of the dual field, which ends inside the unit ball."""
        return clamp(p + sigma * gradient, unit)


@dataclass(frozen=True)
class Surface(TotalVariation):
    """√(|∇u|² + ε²) - ε: the total variation of a gradient with a third component ε."""

    epsilon: float

    def value(self, gradient: Array) -> Array:
        steep = square(gradient)
        return steep / (sqrt(steep + self.epsilon**2) + self.epsilon)

    def conjugate(self, p: Array) -> Array:
        return self.epsilon * square(p) / (1 + sqrt(maximum(1 - square(p), 0.0)))

    def ascend(self, p: Array, gradient: Array, sigma: Array, unit: Array) -> Array:
        third = sqrt(maximum(1 - square(p), 0.0)) + sigma * self.epsilon
        moved = p + sigma * gradient
        return moved * minimum(unit * rsqrt(square(moved) + third * third), 1.0)


class Fidelity(ABC):
    """A convex penalty on `v = f - u` at one pixel, which grows with the length of `v`.

    Subclass it as a frozen dataclass of numbers, and write its methods with the functions of
    `tvsolve.plugin` and `+ - * / < >`. They are then compiled for the CPU, and also run on any
    array-API device. Only `penalty` and `conjugate` enter the certificate.
    """

    @abstractmethod
    def penalty(self, v: Array, lam: Array) -> Array:
        """Its value at each pixel."""

    @abstractmethod
    def prox(self, v: Array, tau: Array, lam: Array) -> Array:
        """The `x` that minimises `tau * penalty(x) + |x - v|² / 2`."""

    @abstractmethod
    def conjugate(self, d: Array, lam: Array) -> Array:
        """The greatest `⟨d, x⟩ - penalty(x)` at each pixel, for `|d| <= slope_limit`."""

    def slope_limit(self, lam: Array) -> Array | None:
        """The penalty's steepest slope, if it has one: the conjugate is infinite beyond it."""
        return None


@dataclass(frozen=True)
class Quadratic(Fidelity):
    def penalty(self, v: Array, lam: Array) -> Array:
        return square(v) * (0.5 / lam)

    def prox(self, v: Array, tau: Array, lam: Array) -> Array:
        return v * (lam / (lam + tau))

    def conjugate(self, d: Array, lam: Array) -> Array:
        return square(d) * (0.5 * lam)


@dataclass(frozen=True)
class Absolute(Fidelity):
    """|v|/λ; with alpha > 0, the least `|v - x|²/(2 alpha) + |x|/λ`, which is Huber's function."""

    alpha: float = 0.0

    def penalty(self, v: Array, lam: Array) -> Array:
        if not self.alpha:
            return length(v) * (1 / lam)
        small = minimum(length(v), self.alpha / lam)
        return small * small * (0.5 / self.alpha) + (length(v) - small) * (1 / lam)

    def prox(self, v: Array, tau: Array, lam: Array) -> Array:
        return v - clamp(v * (tau / (tau + self.alpha)) if self.alpha else v, tau / lam)

    def conjugate(self, d: Array, lam: Array) -> Array:
        return square(d) * (0.5 * self.alpha) if self.alpha else 0.0

    def slope_limit(self, lam: Array) -> Array:
        return 1 / lam


@dataclass(frozen=True)
class Power(Fidelity):
    """|v|ᵖ/(pλ), for p > 1."""

    p: float

    @property
    def q(self) -> float:
        return self.p / (self.p - 1)

    def penalty(self, v: Array, lam: Array) -> Array:
        return power(length(v), self.p) * (1 / (self.p * lam))

    def prox(self, v: Array, tau: Array, lam: Array) -> Array:
        """The new length r solves r + (tau/lam) r^(p-1) = |v|.

        Both r/|v| (for p ≥ 2) and 1 - r/|v| (for p < 2) solve x + (k x)^m = 1 with m ≥ 1.
        """
        size, weight = maximum(length(v), 1e-18), tau / lam
        if self.p >= 2:
            m = self.p - 1
            return v * _root(size * power(weight / size, 1 / m), m)
        m = 1 / (self.p - 1)
        return v * (1 - _root(power(size, 1 - 1 / m) / weight, m))

    def conjugate(self, d: Array, lam: Array) -> Array:
        return power(lam * length(d), self.q) * (1 / (self.q * lam))


def _root(k: Array, m: float) -> Array:
    """The x in [0, 1] with x + (k x)^m = 1."""
    if m == 1:
        return 1 / (1 + k)
    if m == 2:
        return 2 / (1 + sqrt(1 + 4 * k * k))
    x = minimum(1 / (k + TINY), 1.0)  # above the root, so Newton's steps fall straight to it
    for _ in range(4 + max(0, math.ceil(math.log(m / 3)))):
        term = power(k * x, m)
        x = x - x * (x + term - 1) / (x + m * term)
    return x


@dataclass(frozen=True)
class Bounded(Fidelity):
    """The constraint |v| ≤ λ. Its models see to it that it holds where they score."""

    def penalty(self, v: Array, lam: Array) -> Array:
        return 0.0

    def prox(self, v: Array, tau: Array, lam: Array) -> Array:
        return clamp(v, lam)

    def conjugate(self, d: Array, lam: Array) -> Array:
        return lam * length(d)

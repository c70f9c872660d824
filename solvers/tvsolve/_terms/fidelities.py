"""Fidelities: convex penalties on what is removed from the image."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from tvsolve._arrays import Array
from tvsolve._engine.ops import (
    TINY,
    clamp,
    clip,
    dot,
    length,
    log,
    max_norm,
    maximum,
    minimum,
    power,
    sqrt,
    square,
    tiny,
    where,
)

_SERIES_RADIUS = 1e-3  # within it, x - log(1 + x) is summed as a series, as it would cancel
_OPEN_END = 1 + 1e-9  # keeps a dual strictly short of where its conjugate is infinite


class Fidelity(ABC):
    """A convex penalty on `v = f - u` at one pixel, which is 0 at 0 and grows with its length.

    Subclass it as a frozen dataclass of numbers, and write `penalty`, `prox` and `conjugate` with
    the functions of `tvsolve.plugin` and `+ - * / < >`. They are then compiled for the CPU, and
    also run on any array-API device. Only `penalty` and `conjugate` enter the certificate.
    """

    @abstractmethod
    def penalty(self, v: Array, lam: Array) -> Array:
        """The penalty's value at each pixel."""

    @abstractmethod
    def prox(self, v: Array, tau: Array, lam: Array) -> Array:
        """The `x` that minimises `tau * penalty(x) + |x - v|² / 2`."""

    @abstractmethod
    def conjugate(self, d: Array, lam: Array) -> Array:
        """The greatest `⟨d, x⟩ - penalty(x)` at each pixel, for `|d| <= slope_limit`."""

    def slope_limit(self, lam: Array) -> Array | None:
        """The penalty's steepest slope, if it has one: the conjugate is infinite beyond it."""
        return None

    def given(self, f: Array) -> Fidelity:
        """The fidelity at a pixel whose value is `f`, for a penalty that depends on that."""
        return self

    def gauge(self, d: Array, lam: Array) -> Array | None:
        """The least factor to divide `d` by for a finite conjugate. It follows from the limit."""
        limit = self.slope_limit(lam)
        return None if limit is None else length(d) * (1 / limit)

    def admissible(self, d: Array, lam: Array, least: Array, most: Array) -> Array:
        """The part of `d` at which to evaluate the conjugate, if `v` is known to be in a range.

        The certificate charges the rest at the worse end of the range, so any answer with a finite
        conjugate is right. The best is the slope of the penalty where it comes nearest to `d`.
        """
        limit = self.slope_limit(lam)
        return d if limit is None else clamp(d, limit)


@dataclass(frozen=True)
class Quadratic(Fidelity):
    """|v|²/(2λ)."""

    def penalty(self, v: Array, lam: Array) -> Array:
        return square(v) * (0.5 / lam)

    def prox(self, v: Array, tau: Array, lam: Array) -> Array:
        return v * (lam / (lam + tau))

    def conjugate(self, d: Array, lam: Array) -> Array:
        return square(d) * (0.5 * lam)

    def admissible(self, d: Array, lam: Array, least: Array, most: Array) -> Array:
        return clip(d, least * (1 / lam), most * (1 / lam))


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
        """Shrink v to the length r that solves r + (tau/lam) r^(p-1) = |v|.

        Both r/|v| (for p ≥ 2) and 1 - r/|v| (for p < 2) solve x + (k x)^m = 1 with m ≥ 1.
        """
        size, weight = maximum(length(v), tiny(v) ** 0.6), tau / lam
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
    # A steeper power starts further from its root, and so needs a few more steps.
    for _ in range(4 + max(0, math.ceil(math.log(m / 3)))):
        term = power(k * x, m)
        x = x - x * (x + term - 1) / (x + m * term)
    return x


@dataclass(frozen=True)
class Bounded(Fidelity):
    """The constraint |v| ≤ λ, which its models enforce before they score an iterate."""

    def penalty(self, v: Array, lam: Array) -> Array:
        return 0.0

    def prox(self, v: Array, tau: Array, lam: Array) -> Array:
        return clamp(v, lam)

    def conjugate(self, d: Array, lam: Array) -> Array:
        return lam * length(d)


def _log_defect(x: Array) -> Array:
    """x - log(1 + x), which is infinite from x = -1 down."""
    series = x * x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5))))
    direct = where(x > -1.0, x - log(maximum(1 + x, TINY)), math.inf)
    return where(abs(x) < _SERIES_RADIUS, series, direct)


@dataclass(frozen=True)
class KullbackLeibler(Fidelity):
    """(u - f + f log(f/u))/λ in each channel, for u ≥ 0: the likelihood of Poisson counts."""

    f: Array = None

    def given(self, f: Array) -> KullbackLeibler:
        return KullbackLeibler(f)

    def slope_limit(self, lam: Array) -> Array:
        """The slope limit, which holds on one side only: where u is far above f."""
        return 1 / lam

    def _times_f(self, defect: Array, in_the_dark: Array) -> Array:
        lit = self.f > 0.0
        return dot(where(lit, self.f * where(lit, defect, 0.0), in_the_dark), 1.0)

    def penalty(self, v: Array, lam: Array) -> Array:
        defect = _log_defect(-v / where(self.f > 0.0, self.f, 1.0))
        return self._times_f(defect, where(v > 0.0, math.inf, -v)) * (1 / lam)

    def prox(self, v: Array, tau: Array, lam: Array) -> Array:
        """The prox, from the positive root u of u² - b u - (τ/λ) f, without cancellation."""
        rate = tau / lam
        b = self.f - v - rate
        larger = 0.5 * (abs(b) + sqrt(b * b + 4 * rate * self.f))
        return self.f - where(b > 0.0, larger, rate * self.f / (larger + tiny(v)))

    def conjugate(self, d: Array, lam: Array) -> Array:
        return self._times_f(_log_defect(lam * d), 0.0) * (1 / lam)

    def gauge(self, d: Array, lam: Array) -> Array:
        return max_norm(maximum(-d, 0.0)) * (lam * _OPEN_END)

    def admissible(self, d: Array, lam: Array, least: Array, most: Array) -> Array:
        gentle = minimum(d, most / (lam * (self.f - most + tiny(d))))
        return maximum(gentle, least / (lam * _OPEN_END * (self.f - least + tiny(d))))

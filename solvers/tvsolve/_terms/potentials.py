"""Le, Lieu and Vese's potentials φ, which act on the 0-255 scale."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from tvsolve._arrays import Array
from tvsolve._engine.ops import power

GREY_LEVELS = 255.0


@dataclass(frozen=True)
class Potential:
    """Total variation: φ(t) = t. The methods take the length of a gradient on the 0-1 scale."""

    def value(self, t: Array) -> Array:
        return t

    def conductivity(self, t: Array) -> Array:
        """φ'(t)/t."""
        return 1 / t

    def stiffest(self, epsilon: float) -> float:
        """The greatest conductivity at lengths of `epsilon` or more."""
        return self.conductivity(epsilon)

    def smoothings(self, share: float) -> tuple[float, float]:
        """The smoothing ε of u and of w, over their mean gradients, if it is `share` for TV."""
        return share, share

    def dual_slope(self, slope: float) -> float:
        """The mean gradient at which w is held, given that of f."""
        return slope


@dataclass(frozen=True)
class PowerPotential(Potential):
    """φ(t) = tᵖ."""

    p: float

    def value(self, t: Array) -> Array:
        return power(GREY_LEVELS * t, self.p) / GREY_LEVELS

    def conductivity(self, t: Array) -> Array:
        return self.p * self.value(t) / (t * t)

    def smoothings(self, share: float) -> tuple[float, float]:
        """Smoothings with floors: the flow settles only at a fixed ε, and w spikes at a low one."""
        return max(share, 0.05), max(share, 1.0)


@dataclass(frozen=True)
class RationalPotential(Potential):
    """φ(t) = t^q/(1 + a t^q)."""

    a: float
    q: float

    def value(self, t: Array) -> Array:
        raised = power(GREY_LEVELS * t, self.q)
        return raised / (GREY_LEVELS * (1 + self.a * raised))

    def conductivity(self, t: Array) -> Array:
        return self.q * self.value(t) / (t * t * (1 + self.a * power(GREY_LEVELS * t, self.q)))

    def stiffest(self, epsilon: float) -> float:
        if self.q <= 2:
            return self.conductivity(epsilon)
        peak = ((self.q - 2) / (self.a * (self.q + 2))) ** (1 / self.q) / GREY_LEVELS
        return self.conductivity(max(epsilon, peak))

    def smoothings(self, share: float) -> tuple[float, float]:
        return 0.05, 0.05

    def dual_slope(self, slope: float) -> float:
        """The mean gradient of w, far below where φ levels off and a spike would cost nothing."""
        return 0.01 * self.a ** (-1 / self.q) / GREY_LEVELS


class FlowSettings(NamedTuple):
    potential: Potential = Potential()
    modified: bool = False
    w_start: str = "curvature"

"""Aujol, Gilboa, Chan and Osher's model for texture of a known frequency and direction."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tvsolve._arrays import to_host
from tvsolve._certificates.hilbert import Diagonal
from tvsolve._errors import number, one_of
from tvsolve._models.hilbert import HilbertModel
from tvsolve._models.registry import register
from tvsolve._models.tv_hilbert import eigenvalues, periodic
from tvsolve._operators.peaks import dominant_waves
from tvsolve._problem import Problem

_KINDS = ("radial", "separable", "directional")
_WIDEST_SIGMA = 100.0


def _numbers(name: str, value: Any) -> Any:
    """Validate a number or a list of numbers. A list of one becomes a float."""
    if isinstance(value, str) or not np.iterable(value):
        return number(name, value)
    values = [number(name, each) for each in value]
    if not values:
        raise ValueError(f"{name} is empty: give a number, or a list of them")
    return values if len(values) > 1 else values[0]


def _upright(array: np.ndarray, problem: Problem) -> np.ndarray:
    """Transpose an array to (y, x) order if needed, since angles are measured from the x axis."""
    return np.swapaxes(array, -1, -2) if problem.frame.spatial[0] == "x" else array


@register
class TvGabor(HilbertModel):
    """`TV(u) + ⟨v, S⁻¹v⟩/(2λ)`, where S is a Gabor filter of norm 1.

    It passes `frequency` cycles a pixel, under a Gaussian window of `sigma` pixels, at `angle`.

    Examples
    --------
    Stripes of that frequency go to `v`.

    >>> import numpy as np, tvsolve
    >>> stripes = np.tile([0.1, 0, -0.1, 0], (16, 4))
    >>> result = tvsolve.decompose(stripes, "tv_gabor", 0.5, frequency=0.25, angle=0)
    >>> bool(np.allclose(result.v, stripes, atol=1e-3))
    True

    References
    ----------
    Aujol, Gilboa, Chan and Osher (2006), "Structure-texture image decomposition: modeling,
    algorithms, and parameter selection", section 7.
    """

    name = "tv_gabor"
    summary = "Smooth, periodic texture of one frequency or direction, and nothing else"
    formula = "TV(u) + ⟨v, S⁻¹v⟩/(2λ), with S a Gabor filter"
    lam_meaning = "acts like rof with this λ in the filter's band, and less outside it"
    lam_conversion = (
        "On the 0-255 scale, TV + λ‖v‖²_H/2 has lam = max(S)/(255λ), as S is scaled to norm 1."
    )
    grid = (0.002, 10.0, 25)

    frequency: Any = 0.25
    sigma: float = 1.0
    kind: str = "auto"
    angle: Any = None

    def __post_init__(self) -> None:
        self.sigma = number("sigma", self.sigma, 0, strict=True)
        if self.sigma > _WIDEST_SIGMA:
            raise ValueError(f"sigma is a width in pixels: keep it to {_WIDEST_SIGMA:g} or less")
        self.kind = one_of("kind", self.kind, ("auto", *_KINDS))
        if self.angle is not None:
            self.angle = _numbers("angle", self.angle)
            if self.kind in ("radial", "separable") and np.any(self.angle):
                raise ValueError(f"a {self.kind} filter has no angle: use kind=directional")
        if not (isinstance(self.frequency, str) and self.frequency == "auto"):
            self.frequency = _numbers("frequency", self.frequency)
            if not 0 < np.min(self.frequency) <= np.max(self.frequency) <= math.sqrt(0.5):
                raise ValueError("frequency is in cycles a pixel: give auto, or 0 to 0.7")
            counts = {np.size(self.frequency), np.size(self.angle or 0.0)} - {1}
            if len(counts) > 1:
                raise ValueError("frequency and angle are paired: give lists of equal length")

    def _resolve(self, problem: Problem) -> None:
        if self.frequency == "auto":
            frequencies, angles = dominant_waves(_upright(to_host(problem.f), problem))
            directed = self.angle is None and self.kind in ("auto", "directional")
            self.frequency = _numbers("frequency", frequencies if directed else frequencies[:1])
            self.angle = _numbers("angle", angles) if directed else self.angle
        if self.kind == "auto":
            self.kind = "radial" if self.angle is None else "directional"

    def _kernel(self, frequency: float, angle: float) -> np.ndarray:
        radius = math.ceil(4 * self.sigma)
        y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1]
        omega, theta = 2 * np.pi * frequency, math.radians(angle)
        if self.kind == "separable":
            wave = np.cos(omega * x) * np.cos(omega * y)
        elif self.kind == "radial":
            wave = np.cos(omega * np.hypot(x, y))
        else:
            wave = np.cos(omega * (x * math.cos(theta) + y * math.sin(theta)))
        return wave * np.exp(-(x**2 + y**2) / (2 * self.sigma**2))

    def diagonalise(self, problem: Problem) -> Diagonal:
        self._resolve(problem)
        pairs = np.broadcast(np.atleast_1d(self.frequency), self.angle or 0.0)
        kernel = np.sum([self._kernel(*pair) for pair in pairs], axis=0)
        # The filter as printed can have negative eigenvalues, and would not give a norm.
        spectrum = eigenvalues(_upright(kernel, problem), problem.shape[1:]).real.clip(min=0)
        return periodic(spectrum / (spectrum.max() or 1), problem)

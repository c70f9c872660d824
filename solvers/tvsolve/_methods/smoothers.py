"""Small ROF solvers whose data may change between calls: the parts of the colour models."""

from __future__ import annotations

from typing import Any, Protocol

from tvsolve._arrays import Array
from tvsolve._engine.ops import div, grad, length, maximum, rsqrt, square, total, where
from tvsolve._engine.workspace import Workspace
from tvsolve._methods.flows import conductance, flux, smoothing
from tvsolve._methods.primal_dual import accelerate, ascend, pull_toward_data
from tvsolve._potentials import Potential

_BLACK = 1e-6  # a pixel darker than this has no chromaticity


def _normalised(x: Array, otherwise: Array) -> Array:
    return where(square(x) > _BLACK**2, x * rsqrt(maximum(square(x), _BLACK**2)), otherwise)


def _pull_on_sphere(s: Any) -> None:
    moved = _normalised(s.u + s.pull * (s.f + s.lam * div(s.p) - s.u), s.u)
    s.ahead = s.u + s.reach * (moved - s.u)
    s.u = moved


def _filter(s: Any) -> None:
    moved = s.u + (s.lam * div(s.p) + s.f - s.u) / (s.lam * conductance(s) + 1)
    s.u = _normalised(moved, s.u) if s.sphere else moved


def _energy(s: Any) -> Any:
    # A black pixel has no chromaticity to fit: there f is 0, and elsewhere of length 1.
    misfit = square(s.f - s.u) * square(s.f) if s.sphere else square(s.f - s.u)
    return (total(length(grad(s.u)) + misfit * (0.5 / s.lam)),)


class Smoother(Protocol):
    @property
    def u(self) -> Array: ...

    def advance(self, data: Array, steps: int, done: int, restart: bool = False) -> None:
        """Smooth `data`, after `done` steps. `restart` says that the data will change again."""

    def energy(self) -> float: ...

    def arrays(self) -> dict[str, Array]: ...


class Rof:
    """Primal-dual, on the unit sphere if asked. `share` is its first step over λ."""

    def __init__(
        self,
        work: Workspace,
        lam: float,
        start: dict[str, Array],
        share: float,
        sphere: bool,
        slope: float,
    ) -> None:
        self.work = work.sibling(lam=max(lam, 1e-12), unit=work.unit, sphere=sphere, **start)
        self.tau, self.slope = share * self.work.lam, slope

    @property
    def u(self) -> Array:
        return self.work.u

    def advance(self, data: Array, steps: int, done: int, restart: bool = False) -> None:
        tau, scalars = accelerate(self.tau, self.work.lam, steps)
        if not restart:
            self.tau = tau
        descend = _pull_on_sphere if self.work.sphere else pull_toward_data
        self.work.run(descend, ascend, steps=steps, f=data, **scalars)

    def energy(self) -> float:
        return self.work.run(_energy, wide=True)[0]

    def arrays(self) -> dict[str, Array]:
        return {"u": self.work.u, "p": self.work.p}


class DigitalFilter(Rof):
    """Chan, Osher and Shen's filter: each pixel becomes a weighted mean of its neighbours and f."""

    def advance(self, data: Array, steps: int, done: int, restart: bool = False) -> None:
        epsilons = [self.slope * smoothing(k) for k in range(done, done + steps)]
        self.work.run(flux, _filter, steps=steps, f=data, epsilon=epsilons, potential=Potential())


def _separate(s: Any) -> None:
    s.brightness = length(s.data)
    s.chroma = _normalised(s.data, s.otherwise)


def _combine(s: Any) -> None:
    s.u = s.smooth_brightness * s.smooth_chroma


def separate(work: Workspace, data: Array, otherwise: float) -> tuple[Array, Array]:
    """Brightness as (1, H, W), and chromaticity, which is `otherwise` at black pixels."""
    if "brightness" not in work.values:
        work.brightness = work.empty((1, *data.shape[1:]))
    work.run(_separate, data=data, otherwise=otherwise)
    return work.brightness, work.chroma


class ChromaBrightness:
    """Smooths |f| and f/|f| apart. A black pixel takes the chromaticity of its surroundings."""

    def __init__(self, work: Workspace, brightness: Rof, chroma: Rof) -> None:
        self.work, self.brightness, self.chroma = work.sibling(), brightness, chroma
        self._recombine()

    @property
    def u(self) -> Array:
        return self.work.u

    def _recombine(self) -> None:
        self.work.run(_combine, smooth_brightness=self.brightness.u, smooth_chroma=self.chroma.u)

    def advance(self, data: Array, steps: int, done: int, restart: bool = False) -> None:
        brightness, chroma = separate(self.work, data, 0.0)
        self.brightness.advance(brightness, steps, done, restart)
        self.chroma.advance(chroma, steps, done, restart)
        self._recombine()

    def energy(self) -> float:
        return self.brightness.energy() + self.chroma.energy()

    def arrays(self) -> dict[str, Array]:
        parts = {"brightness": self.brightness, "chroma": self.chroma}
        return {f"{key}.{name}": x for key in parts for name, x in parts[key].arrays().items()}


def _separate_rest(s: Any) -> None:
    s.brightness = length(s.f) - s.cartoon_brightness
    s.chroma = _normalised(s.f, s.cartoon_chroma) - s.cartoon_chroma


def _combine_rest(s: Any) -> None:
    chroma = _normalised(s.cartoon_chroma + s.smooth_chroma, s.cartoon_chroma)
    s.u = (s.cartoon_brightness + s.smooth_brightness) * chroma - (s.f - s.data)


class ChromaBrightnessRest(ChromaBrightness):
    """Smooths f - u as a difference in brightness and one in chromaticity.

    f - u has both signs and is mostly near zero, so it has no chromaticity of its own.
    """

    def __init__(self, work: Workspace, cartoon: ChromaBrightness, parts: tuple[Rof, Rof]) -> None:
        self.cartoon, (self.brightness, self.chroma) = cartoon, parts
        self.work = work.sibling(f=work.f, brightness=work.empty((1, *work.f.shape[1:])))

    def advance(self, data: Array, steps: int, done: int, restart: bool = False) -> None:
        work, cartoon = self.work, self.cartoon
        work.update(cartoon_brightness=cartoon.brightness.u, cartoon_chroma=cartoon.chroma.u)
        work.run(_separate_rest)
        self.brightness.advance(work.brightness, steps, done, restart)
        self.chroma.advance(work.chroma, steps, done, restart)
        work.update(smooth_brightness=self.brightness.u, smooth_chroma=self.chroma.u)
        work.run(_combine_rest, data=data)

"""ROF smoothers whose data may change between calls, used by the colour solvers."""

from __future__ import annotations

from typing import Protocol

from tvsolve._arrays import Array
from tvsolve._engine.ops import div, grad, length, maximum, rsqrt, square, total, where
from tvsolve._engine.state import PerStep, State, Sums
from tvsolve._engine.workspace import Workspace
from tvsolve._methods.accelerated import PLAIN_PRODUCT, descend, schedule
from tvsolve._methods.flows import Diffusion, conductance, diffusive_flux, smoothing
from tvsolve._problem import Problem
from tvsolve._solver import Arrays, Solver
from tvsolve._terms.fidelities import Quadratic
from tvsolve._terms.priors import TotalVariation

_BLACK = 1e-6  # a pixel darker than this has no chromaticity
_BLACK_SHARE = 1e-5  # of the peak, which takes its place in a dim image
_LEAST_LAM = 1e-12  # stands for 0, with steps that float32 can hold


class _Smoothing(Diffusion):
    sphere: bool  # whether u is held to length 1


def _normalised(x: Array, otherwise: Array, least: Array = _BLACK) -> Array:
    floor = least * least
    return where(square(x) > floor, x * rsqrt(maximum(square(x), floor)), otherwise)


def darkest_of(problem: Problem) -> float:
    """The brightness below which a pixel is black."""
    return min(_BLACK, _BLACK_SHARE * problem.peak)


def _descend_on_sphere(s: _Smoothing) -> None:
    moved = _normalised(s.u + s.tau / (s.lam + s.tau) * (s.f + s.lam * div(s.p) - s.u), s.u)
    s.u_bar = moved + s.theta * (moved - s.u)
    s.u = moved


def _ascend(s: _Smoothing) -> None:
    s.p = s.prior.ascend(s.p, grad(s.u_bar), s.sigma, s.radius)


def _filter(s: _Smoothing) -> None:
    moved = s.u + (s.lam * div(s.p) + s.f - s.u) / (s.lam * conductance(s) + 1)
    s.u = _normalised(moved, s.u) if s.sphere else moved


def _energy(s: _Smoothing) -> Sums:
    # A black pixel has no chromaticity to fit: there f is 0, and elsewhere of length 1.
    misfit = square(s.f - s.u) * square(s.f) if s.sphere else square(s.f - s.u)
    return (total(length(grad(s.u)) + misfit * (0.5 / s.lam)),)


class Smoother(Protocol):
    @property
    def u(self) -> Array: ...

    def advance(self, data: Array, steps: int, done: int, restart: bool = False) -> None:
        """Smooth `data`, after `done` steps. `restart` says that the data will change again."""

    def energy(self) -> float: ...

    def arrays(self) -> Arrays: ...


class RofSmoother:
    """Unrelaxed steps of `AcceleratedPDHG`, on the sphere if asked. `share` is the first τ/λ."""

    def __init__(
        self, solver: Solver, lam: float, start: Arrays, share: float, sphere: bool
    ) -> None:
        self.darkest = darkest_of(solver.problem)
        is_double = solver.work.dtype == "float64"
        self.state = _Smoothing(
            f=None,
            lam=max(lam, _LEAST_LAM * min(solver.problem.slope, 1.0) if is_double else _LEAST_LAM),
            prior=TotalVariation(),
            fidelity=Quadratic(),
            radius=solver.radius,
            sphere=sphere,
            **start,
        )
        self.work, self.tau, self.slope = solver.work, share * self.state.lam, solver.problem.slope

    @property
    def u(self) -> Array:
        return self.state.u

    def advance(self, data: Array, steps: int, done: int, restart: bool = False) -> None:
        state = self.state
        state.f = data
        tau = schedule(state, self.tau, steps, PLAIN_PRODUCT / self.work.grid.norm_squared)
        if not restart:
            self.tau = tau
        self.work.run(state, _descend_on_sphere if state.sphere else descend, _ascend, steps=steps)

    def energy(self) -> float:
        return self.work.run(self.state, _energy, wide=True)[0]

    def arrays(self) -> Arrays:
        return {"u": self.state.u, "p": self.state.p}


class DigitalFilter(RofSmoother):
    """The digital TV filter: a mean of f and each pixel's neighbours, weighted by λ/|∇u|.

    References
    ----------
    Chan, Osher and Shen (2001), "The digital TV filter and nonlinear denoising".
    """

    def advance(self, data: Array, steps: int, done: int, restart: bool = False) -> None:
        self.state.f = data
        self.state.epsilon = PerStep(self.slope * smoothing(k) for k in range(done, done + steps))
        self.work.run(self.state, diffusive_flux, _filter, steps=steps)


class _Polar(State):
    """An image as its brightness, of shape (1, H, W), times its chromaticity."""

    brightness: Array
    data: Array = None
    chroma: Array = None
    darkest: float = _BLACK
    black_chroma: float = 0.0  # what a black pixel gets
    smooth_brightness: Array = None
    smooth_chroma: Array = None
    u: Array = None


def _separate(s: _Polar) -> None:
    s.brightness = length(s.data)
    s.chroma = _normalised(s.data, s.black_chroma, s.darkest)


def _combine(s: _Polar) -> None:
    s.u = s.smooth_brightness * s.smooth_chroma


def separate(work: Workspace, data: Array, darkest: float) -> tuple[Array, Array]:
    """Split an image into brightness and chromaticity, which is grey at black pixels."""
    channels, *size = data.shape
    polar = _Polar(brightness=work.empty((1, *size)), data=data, black_chroma=channels**-0.5)
    polar.darkest = darkest
    work.run(polar, _separate)
    return polar.brightness, polar.chroma


class ChromaBrightness:
    """Smooths |f| and f/|f| apart. A black pixel takes the chromaticity of its surroundings."""

    def __init__(self, work: Workspace, brightness: RofSmoother, chroma: RofSmoother) -> None:
        self.work, self.brightness, self.chroma = work, brightness, chroma
        self.polar = _Polar(brightness=work.empty(brightness.u.shape), darkest=brightness.darkest)
        self.recombine()

    @property
    def u(self) -> Array:
        return self.polar.u

    def split(self) -> None:
        self.work.run(self.polar, _separate)

    def recombine(self) -> None:
        self.polar.smooth_brightness, self.polar.smooth_chroma = self.brightness.u, self.chroma.u
        self.work.run(self.polar, _combine)

    def advance(self, data: Array, steps: int, done: int, restart: bool = False) -> None:
        self.polar.data = data
        self.split()
        self.brightness.advance(self.polar.brightness, steps, done, restart)
        self.chroma.advance(self.polar.chroma, steps, done, restart)
        self.recombine()

    def energy(self) -> float:
        return self.brightness.energy() + self.chroma.energy()

    def arrays(self) -> Arrays:
        parts = {"brightness": self.brightness, "chroma": self.chroma}
        return {f"{key}.{name}": x for key in parts for name, x in parts[key].arrays().items()}


class _PolarRest(_Polar):
    f: Array
    cartoon_brightness: Array = None
    cartoon_chroma: Array = None


def _separate_rest(s: _PolarRest) -> None:
    s.brightness = length(s.f) - s.cartoon_brightness
    s.chroma = _normalised(s.f, s.cartoon_chroma, s.darkest) - s.cartoon_chroma


def _combine_rest(s: _PolarRest) -> None:
    chroma = _normalised(s.cartoon_chroma + s.smooth_chroma, s.cartoon_chroma)
    s.u = (s.cartoon_brightness + s.smooth_brightness) * chroma - (s.f - s.data)


class ChromaBrightnessRest(ChromaBrightness):
    """Smooths f - u as a difference in brightness and one in chromaticity.

    f - u has both signs and is mostly near zero, so it has no chromaticity of its own.
    """

    polar: _PolarRest

    def __init__(
        self, f: Array, cartoon: ChromaBrightness, brightness: RofSmoother, chroma: RofSmoother
    ) -> None:
        self.work, self.brightness, self.chroma = cartoon.work, brightness, chroma
        self.cartoon = cartoon
        self.polar = _PolarRest(f=f, brightness=self.work.empty(brightness.u.shape))
        self.polar.darkest = brightness.darkest

    def split(self) -> None:
        self.polar.cartoon_brightness = self.cartoon.brightness.u
        self.polar.cartoon_chroma = self.cartoon.chroma.u
        self.work.run(self.polar, _separate_rest)

    def recombine(self) -> None:
        self.polar.smooth_brightness, self.polar.smooth_chroma = self.brightness.u, self.chroma.u
        self.work.run(self.polar, _combine_rest)

"""Le, Lieu and Vese's descent in u and ascent in w."""

from __future__ import annotations

import math

from tvsolve._arrays import Array
from tvsolve._certificates.fields import shortened
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import div, dot, grad, length, sqrt, square, tiny, total
from tvsolve._engine.state import Sums
from tvsolve._methods.flows import UNSTABLE, Diffusion, Flow, diffusive_flux, local_step, smoothing
from tvsolve._methods.iterate import iterate_of
from tvsolve._methods.protocols import SupportsDualNorm
from tvsolve._solver import Arrays
from tvsolve._terms.potentials import Potential

# u and w settle in about 1/ε steps each, so ε shrinks more slowly than in a plain descent.
_SLOWER = 8
_MOST_PUSH = 0.1  # of the contrast: how far w may move u in one step of the default length
_STEPS_A_UNIT = 5  # of the default length, which is 0.2


class _Saddle(Diffusion):
    w: Array
    w_flux: Array = None  # φ'(|∇w|) ∇w/|∇w|
    delta: float = 0.0  # smooths |∇w|, as ε does |∇u|
    force: float = 0.0  # N/(λ Φ(w))
    mu: float = 0.0
    rescale: float = 1.0  # brings w back to its fixed total variation
    blurred: Array = None  # with blur: K u_bar


def _curvature_start(s: _Saddle) -> None:
    s.w = -div(s.p)


def _descend_u(s: _Saddle) -> None:
    change = local_step(s) * (div(s.p) + s.force * (s.w if s.spread is None else s.spread))
    s.u_bar = s.u + s.theta * change
    s.u = s.u + change


def _texture(s: _Saddle) -> Array:
    return s.f - (s.u_bar if s.blurred is None else s.blurred)


def _dual_flux(s: _Saddle) -> Sums:
    gradient = grad(s.w)
    s.w_flux = s.potential.conductivity(sqrt(square(gradient) + s.delta * s.delta)) * gradient
    return (
        total(length(gradient)),
        total(s.potential.value(length(gradient))),
        total(dot(s.w_flux, gradient)),
        total(dot(_texture(s), s.w)),
        total(square(s.w)),
    )


def _ascend_w(s: _Saddle) -> None:
    s.w = s.rescale * s.w + s.sigma * (_texture(s) + s.mu * div(s.w_flux))


def _potential_of_u(s: _Saddle) -> Sums:
    return (total(s.potential.value(length(grad(s.u)))),)


class Uzawa(Flow[SupportsDualNorm, _Saddle]):
    """Uzawa's method for Φ(u) + (N/λ)⟨f - Ku, w⟩/Φ(w), with Φ(u) = Σφ(|∇u|). Each step is

        u ← u + τ (div(φ'(|∇u|) ∇u/|∇u|) + N/(λΦ(w)) Kᵀw)
        w ← w + σ (f - Kū + μ div(φ'(|∇w|) ∇w/|∇w|))

    Only for total variation does the quotient ignore the size of w. For the other potentials it
    has no maximum, so w is held at a fixed total variation, and μ is the multiplier that keeps it
    so. Left alone, u and w swing about each other almost undamped. So w is shown ū, which is u
    extrapolated by θ steps. That damps the swing critically, and moves no steady state.

    References
    ----------
    Le, Lieu and Vese (2005), "(Φ, Φ*) image decomposition models and minimization
    algorithms", equations 6 and 7.
    """

    carried = ("u", "w")
    patience = 10_000
    check_cost = 50

    def cold_start(self, guess: Array | None) -> Arrays:
        work, u = self.work, self.work.copy(self.f if guess is None else guess)
        if self.model.flow().w_start == "image":
            return {"u": u, "w": work.copy(self.f - work.xp.astype(self.problem.means, u.dtype))}
        state = iterate_of(_Saddle, self, {"u": u, "p": None, "w": None})
        state.epsilon = self.problem.slope
        work.run(state, diffusive_flux, _curvature_start)
        return {"u": u, "w": state.w}

    def prepare(self, start: Arrays) -> None:
        work, problem, flow = self.work, self.problem, self.model.flow()
        self.state = state = iterate_of(_Saddle, self, {"p": None, **start})
        self.configure(flow.modified)
        self.budget, state.potential = problem.pixels / self.lam, flow.potential
        state.delta = self.dual_slope = flow.potential.dual_slope(problem.slope)
        state.u_bar = work.copy(state.u)
        self.measure()
        state.w = work.copy(state.w * state.rescale)
        self.measure()
        self.ceiling = UNSTABLE * (work.run(state, _potential_of_u, wide=True)[0] + problem.tv)

    def measure(self) -> None:
        state, pixels = self.state, self.problem.pixels
        if self.convolution:
            state.blurred = self.convolution(state.u_bar)
        variation, value, slope, self.pairing, power = self.work.run(state, _dual_flux)
        if not math.isfinite(value + slope + self.pairing + power):
            raise self.divergence()
        self.dual_size = math.sqrt(power / pixels) + tiny(power)
        state.force = self.budget / max(value, tiny(value))
        state.rescale = self.dual_slope * pixels / variation if variation else 1.0
        state.mu = max(self.pairing, 0.0) / max(slope, tiny(slope))

    def advance(self, steps: int) -> None:
        state, problem = self.state, self.problem
        for k in range(self.done, self.done + steps):
            shares = state.potential.smoothings(smoothing(k / _SLOWER))
            state.epsilon, state.delta = problem.slope * shares[0], self.dual_slope * shares[1]
            push = _STEPS_A_UNIT * _MOST_PUSH * problem.contrast / (state.force * self.dual_size)
            state.tau = self.step * min(self.diffusion_time(state.epsilon), push)
            if self.convolution:
                state.spread = self.convolution.adjoint(state.w)
            # The coupling's term keeps the swing between u and w stable.
            coupling = state.tau * state.force * self.gain**2
            stiffness = state.mu * state.potential.stiffest(state.delta)
            state.sigma = self.step / (stiffness + _STEPS_A_UNIT * coupling)
            state.theta = 1 + (state.sigma * coupling) ** -0.5
            self.work.run(state, diffusive_flux, _descend_u)
            self.measure()
            self.work.run(state, _ascend_w)

    def score(self) -> Score:
        state, work = self.state, self.work
        ku = self.convolution(state.u) if self.convolution else state.u
        if self.model.convex:
            cosine = self.model.blurring(self.problem).cosine
            flux = shortened(work, cosine, -state.mu * state.w_flux, state.mu, state.f - ku)
            dual = -state.force * state.w, state.p
            return self.model.certify_blurred(self, (state.u, flux), dual)
        energy = work.run(state, _potential_of_u, wide=True)[0] + state.force * abs(self.pairing)
        g_norm = state.mu if state.potential == Potential() else math.nan
        return Score(energy, state.u, ku=ku, w=state.w, g_norm=g_norm)

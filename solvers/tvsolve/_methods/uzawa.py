"""Le, Lieu and Vese's descent in u and ascent in w, on Φ(u) + (N/λ)⟨f - Ku, w⟩/Φ(w).

Only for total variation does the quotient ignore the size of w. For the other potentials it has
no maximum, so w is held at a fixed total variation, and `mu` is the multiplier that keeps it so.
Left alone, u and w swing about each other almost undamped. So w is shown u a little ahead, which
damps that critically and moves no steady state.
"""

from __future__ import annotations

import math
from typing import Any

from tvsolve._arrays import Array
from tvsolve._engine.ops import TINY, div, dot, grad, length, sqrt, square, total
from tvsolve._methods.flows import Flow, flux, local_step, smoothing
from tvsolve._methods.solver import Parts, Score
from tvsolve._potentials import Potential

# u and w settle in about 1/ε steps each, so ε shrinks more slowly than in a plain descent.
_SLOWER = 8
_MOST_PUSH = 0.1  # of the contrast: how far w may move u in one step of the default length


def _curvature_start(s: Any) -> None:
    s.w = -div(s.p)


def _lower(s: Any) -> None:
    change = local_step(s) * (div(s.p) + s.force * (s.pull if s.blurred else s.w))
    s.ahead = s.u + s.foresight * change
    s.u = s.u + change


def _texture(s: Any) -> Array:
    return s.f - (s.blurred_ahead if s.blurred else s.ahead)


def _dual_flux(s: Any) -> Any:
    gradient = grad(s.w)
    s.t = s.potential.conductivity(sqrt(square(gradient) + s.delta * s.delta)) * gradient
    return (
        total(length(gradient)),
        total(s.potential.value(length(gradient))),
        total(dot(s.t, gradient)),
        total(dot(_texture(s), s.w)),
        total(square(s.w)),
    )


def _raise(s: Any) -> None:
    s.w = s.rescale * s.w + s.sigma * (_texture(s) + s.mu * div(s.t))


def _potential_of_u(s: Any) -> Any:
    return (total(s.potential.value(length(grad(s.u)))),)


class Uzawa(Flow):
    carried = ("u", "w")
    patience = 10_000
    check_cost = 50

    def begin_cold(self, guess: Array | None) -> None:
        work, problem = self.work, self.problem
        work.u = work.copy(work.f if guess is None else guess)
        if self.model.flow()[2] == "image":
            work.w = work.copy(work.f - work.xp.astype(problem.means, work.f.dtype))
        else:
            work.run(flux, _curvature_start, potential=Potential(), epsilon=problem.slope)

    def prepare(self) -> None:
        self.potential, self.work.modified, _ = self.model.flow()
        super().prepare()
        work, problem = self.work, self.problem
        self.budget = problem.pixels / self.lam
        self.dual_slope = self.potential.dual_slope(problem.slope)
        work.ahead = work.copy(work.u)
        self.measure(self.dual_slope)
        work.w = work.copy(work.w * self.rescale)
        self.measure(self.dual_slope)
        # The bounded fluxes keep an unstable flow finite, so the energy has to give it away.
        self.ceiling = 100 * (work.run(_potential_of_u, wide=True)[0] + problem.tv)

    def measure(self, delta: float) -> None:
        work = self.work
        if self.convolution:
            work.blurred_ahead = self.convolution(work.ahead)
        variation, value, slope, self.pairing, power = work.run(_dual_flux, delta=delta)
        if not math.isfinite(value + slope + self.pairing + power):
            raise self.divergence()
        self.dual_size = math.sqrt(power / self.problem.pixels) + TINY
        self.dual_value = max(value, TINY)
        self.rescale = self.dual_slope * self.problem.pixels / variation if variation else 1.0
        self.mu = max(self.pairing, 0.0) / max(slope, TINY)

    def advance(self, steps: int) -> None:
        work = self.work
        for k in range(self.done, self.done + steps):
            shares = self.potential.smoothings(smoothing(k / _SLOWER))
            epsilon, delta = self.problem.slope * shares[0], self.dual_slope * shares[1]
            force = self.budget / self.dual_value
            push_time = 5 * _MOST_PUSH * self.problem.contrast / (force * self.dual_size)
            tau = self.step * min(self.diffusion_time(epsilon), push_time)
            if self.convolution:
                work.pull = self.convolution.adjoint(work.w)
            # The coupling's term keeps the swing between u and w stable.
            coupling = tau * force * self.gain**2
            sigma = self.step / (self.mu * self.potential.stiffest(delta) + 5 * coupling)
            foresight = 1 + (sigma * coupling) ** -0.5
            work.run(flux, _lower, epsilon=epsilon, tau=tau, force=force, foresight=foresight)
            self.measure(delta)
            work.run(_raise, sigma=sigma, mu=self.mu, rescale=self.rescale)

    def score(self) -> Score:
        work, problem = self.work, self.problem
        ku = self.convolution(work.u) if self.convolution else work.u
        if self.model.convex:
            blur = self.model.deblurring(problem)
            g = blur.shorten(work, -self.mu * work.t, self.mu, work.f - ku)
            w = -self.budget / self.dual_value * work.w
            self.solution, score = self.model.score_pair(work, problem, work.u, g, w)
            return score
        g_norm = self.mu if self.potential == Potential() else math.nan
        self.solution = Parts(work.u, ku=ku, w=work.w, g_norm=g_norm)
        quotient = abs(self.pairing) / self.dual_value
        return Score(work.run(_potential_of_u, wide=True)[0] + self.budget * quotient)

    def parts(self) -> Parts:
        return self.solution

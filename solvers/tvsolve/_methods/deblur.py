"""The solvers for `blur=`.

Their steps are fixed multiples of the image's mean gradient: once a certificate has reconciled
an iterate, the shares of its gap say nothing about them.
"""

from __future__ import annotations

from typing import Any

from tvsolve._arrays import Array
from tvsolve._engine.ops import clamp, div, grad
from tvsolve._methods.admm import relaxed_ascent
from tvsolve._methods.primal_dual import relaxations
from tvsolve._methods.solver import Parts, Score, Solver
from tvsolve._methods.threshold import find_threshold
from tvsolve._operators.transforms import reciprocal

_CIRCLING = 2000  # steps


class DeblurSolver(Solver):
    momentum = 0.5
    patience = 50_000

    def prepare(self) -> None:
        self.blur = self.model.deblurring(self.problem)
        self.check_cost = 30 if self.blur.convolution.symmetric else 100


def _pull(s: Any) -> None:
    s.d = div(s.p) + s.misfit * (1 / s.lam)


def _shift(s: Any) -> None:
    s.ahead = s.u + 2 * s.shift
    s.u = s.u + s.relax * s.shift


class DeblurAdmm(DeblurSolver):
    """ADMM for ‖f - Ku‖². Where the DCT does not diagonalise KᵀK, one above it stands in."""

    def prepare(self) -> None:
        super().prepare()
        self.work.sigma = sigma = 0.7 / self.problem.slope
        system = sigma * self.blur.cosine.laplacian + self.blur.normal_bound / self.lam
        self.inverse = self.work.copy(reciprocal(system))

    def advance(self, steps: int) -> None:
        work, convolution = self.work, self.blur.convolution
        # The stand-in makes it a gradient step, which allows a factor of up to 1.5.
        for relax in relaxations(steps, 1.85 if convolution.symmetric else 1.45):
            work.run(_pull, misfit=convolution.adjoint(work.f - convolution(work.u)))
            shift = self.blur.cosine.filter(work.d, self.inverse, overwrite=True)
            work.run(_shift, relaxed_ascent, shift=shift, relax=relax)

    def score(self) -> Score:
        return self.model._score(self.work, self.problem)

    def parts(self) -> Parts:
        return self.model._parts(self.work)


def _descend(s: Any) -> None:
    change = s.tau * (div(s.p) - s.spread)
    s.ahead = s.u + 2 * change
    s.u = s.u + s.relax * change
    s.x = s.g + s.flux_tau * grad(s.w)


def _clamp_flux(s: Any) -> None:
    change = clamp(s.x, s.radius) - s.g
    s.x = s.g + 2 * change
    s.g = s.g + s.relax * change


def _violation(s: Any) -> None:
    s.b = s.blurred + div(s.x) - s.f


def _raise_multiplier(s: Any) -> None:
    s.w = s.w + s.relax * s.b


class DeblurFlux(DeblurSolver):
    """Primal-dual for Ku + div g = f. One DCT preconditions its multiplier `w`."""

    carried = ("u", "p", "g", "w")
    rounding = 4.0

    def begin_cold(self, guess: Array | None) -> None:
        super().begin_cold(guess)
        self.work.update(g=self.work.zeros(self.work.p.shape), w=self.work.zeros(self.work.u.shape))

    def advance(self, steps: int) -> None:
        work, blur, slope = self.work, self.blur, self.problem.slope
        radius = self.tuning.get("radius", 0.3 * slope * self.lam)
        tau, flux_tau = 0.25 * slope, self.lam * max(radius, 0.03 * slope) / 1.5
        # `p` and `w` share the steps that the stability of u allows, half each.
        work.update(tau=tau, flux_tau=flux_tau, sigma=1 / (16 * tau))
        metric = 2 * tau * blur.adjoint_normal_bound + flux_tau * blur.cosine.laplacian
        inverse = work.copy(reciprocal(metric))
        budget = flux_tau * self.model.budget(self.problem, self.lam)
        # A long solve is one that circles its solution, and the mean of a batch is far nearer.
        averaging = self.done >= _CIRCLING
        sums: dict[str, Array] = dict.fromkeys(self.carried if averaging else (), 0.0)
        for relax in relaxations(steps):
            work.run(_descend, spread=blur.convolution.adjoint(work.w), relax=relax)
            radius = find_threshold(work, budget, radius)
            blurred = blur.convolution(work.ahead)
            work.run(_clamp_flux, _violation, relaxed_ascent, radius=radius, blurred=blurred)
            work.run(_raise_multiplier, b=blur.cosine.filter(work.b, inverse, overwrite=True))
            if averaging:
                sums = {name: sums[name] + work.values[name] / steps for name in sums}
        work.update(**{name: work.copy(mean) for name, mean in sums.items()})
        self.tuning["radius"] = radius

    def score(self) -> Score:
        work = self.work
        u, flux = self.blur.reconcile(work, work.u, -work.g, self.tuning["radius"], work.f)
        self.solution, score = self.model.score_pair(work, self.problem, u, -flux, work.w)
        return score

    def parts(self) -> Parts:
        return self.solution

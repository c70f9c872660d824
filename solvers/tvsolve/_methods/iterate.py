"""The state and stages shared by the first-order methods for `prior(∇u) + fidelity(f - u)`."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, TypeVar

from tvsolve._arrays import Array
from tvsolve._engine.ops import clip, div, grad, where
from tvsolve._engine.state import PerStep, State
from tvsolve._solver import Arrays, ModelT, Solver, StateT
from tvsolve._terms.fidelities import Fidelity
from tvsolve._terms.priors import Prior

_LONG_SOLVE = 8  # steps for each pixel of the longest side; fitted on photographs and signals


class Iterate(State):
    """The variables of a first-order method. Each method uses the steps that it needs."""

    f: Array
    u: Array
    p: Array  # the dual field, whose direction is that of ∇u at the optimum
    lam: float
    prior: Prior
    fidelity: Fidelity
    radius: Array  # that p is projected to
    known: Array | None = None
    low: float | None = None  # the bounds on u
    high: float | None = None
    u_bar: Array = None  # u extrapolated, as the dual step sees it
    divergence: Array = None  # of p, unless the method says otherwise
    tau: float = 0.0  # the primal step
    sigma: float = 0.0  # the dual step
    theta: float = 1.0  # the extrapolation
    relaxation: float = 1.0


IterateT = TypeVar("IterateT", bound=Iterate)


def iterate_of(kind: type[IterateT], solver: Solver[ModelT, StateT], start: Arrays) -> IterateT:
    """Build a state of this class from the solver's problem and its model's terms."""
    model, problem, dtype = solver.model, solver.problem, solver.work.dtype
    low, high = problem.inner_bounds(dtype)
    return kind(
        f=solver.f,
        lam=model.step_lam(problem, solver.lam, dtype),
        prior=model.prior(),
        fidelity=model.fidelity(),
        radius=solver.radius,
        known=problem.known,
        low=low,
        high=high,
        **start,
    )


def relaxations(steps: int, factor: float) -> PerStep:
    """The relaxation factor of each step. The last is 1, so that it ends at a feasible point."""
    return PerStep([factor] * (steps - 1) + [1.0])


def is_long(solver: Solver[ModelT, StateT]) -> bool:
    """Whether a change has had time to cross the image several times.

    Until then, what counts is how fast it travels. After that, it is how fast it is damped.
    """
    return solver.done > _LONG_SOLVE * max(solver.problem.shape[1:])


def store_divergence(s: Iterate) -> None:
    s.divergence = div(s.p)


def where_known(s: Iterate, fitted: Array, free: Array) -> Array:
    return fitted if s.known is None else where(s.known > 0.0, fitted, free)


def relax_toward(s: Iterate, target: Array) -> None:
    """Over-relax u toward a target, in a form that lands on it exactly when the factor is 1."""
    target = clip(target, s.low, s.high)
    change = target - s.u
    s.u_bar = target + change
    s.u = target + (s.relaxation - 1) * change


def scaled_dual_step(s: Iterate, factor: Array) -> Array:
    """The target of a dual step, times a positive factor.

    A step scales with p, σ and the weight together. Scaling those, and not the result, shortens
    the chain of instructions that wait for each other, which is what limits a dual stage.
    """
    return s.prior.ascend(factor * s.p, grad(s.u_bar), factor * s.sigma, factor * s.radius)


def relaxed_ascent(s: Iterate) -> None:
    s.p = scaled_dual_step(s, s.relaxation) + (s.p - s.relaxation * s.p)


class Splitting(Solver[ModelT, IterateT]):
    """A method that alternates a step on u with one on the prior's dual."""

    variables: type[IterateT]
    prior_stages: tuple[Callable[[IterateT], None], ...] = (relaxed_ascent,)
    image_share: ClassVar[float] = 1.0  # of the step that stability allows, which goes to u

    def set_steps(self, sigma: float) -> None:
        self.state.sigma = sigma
        self.state.tau = self.image_share / (self.problem.grid.norm_squared * sigma)

"""`decompose` and `path`: arguments in, results out."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from tvsolve import _loop
from tvsolve._arrays import Array, planar
from tvsolve._engine.clock import clock
from tvsolve._errors import ConvergenceWarning, StepWarning, number, whole
from tvsolve._methods.solver import Parts, State
from tvsolve._problem import Problem
from tvsolve._registry import configure
from tvsolve._result import Result

# Beyond these contrasts, squares and their reciprocals leave the range of float32.
_SINGLE_CONTRASTS = (1e-9, 1e9)


class Continuation:
    """Solves one image at one λ after another, each from the last."""

    def __init__(
        self,
        f: Array,
        model: str,
        *,
        method: str = "auto",
        tol: float = 1e-4,
        max_iter: int | None = None,
        start: Result | Array | None = None,
        step: float | None = None,
        channel_axis: int | None = None,
        threads: int = 1,
        **params: Any,
    ) -> None:
        planes, frame = planar(f, channel_axis, "f")
        configured, self.method = configure(model, frame.planar_shape, method, step, params)
        self.tol = number("tol", tol, 0, strict=True)
        self.max_iter = None if max_iter is None else whole("max_iter", max_iter, 1)
        self.step = None if step is None else float(step)
        self.problem = Problem(planes, frame, whole("threads", threads, 1))
        self.model = configured.fitted(self.problem)
        self.algorithm = self.model.algorithm(self.method)
        self.resume(start)
        rule = self.algorithm.step_rule(self.model)
        if step and rule and (step > rule.limit or (step == rule.limit and not rule.inclusive)):
            warnings.warn(
                f"step={step:g} is outside the proved range of {self.method} for {model}, "
                f"which ends at {rule.limit:g}",
                StepWarning,
                stacklevel=3,
            )

    def resume(self, start: Result | Array | None) -> None:
        """Go on from `start`, and forget the path so far."""
        self.states: list[State] = []
        self.guess = None
        if isinstance(start, Result):
            self.guess = start._parts.u
            self.states = [start._state] if start._state else []
            if tuple(self.guess.shape) != self.problem.shape:
                raise ValueError(
                    f"start has shape {start._frame.shape}, but f has {self.problem.frame.shape}"
                )
        elif start is not None:
            self.guess = self.problem.frame.planar(start, "start")

    def checked(self, lam: Any) -> float:
        return self.model.checked_lam(number("lam", lam, 0))

    def solve(self, lam: float) -> Result:
        started, problem = clock.now(), self.problem
        untouched = problem.tv == 0 or (lam == 0 and not self.model.has_residual())
        known = self.model.untouched(problem) if untouched else None
        if known is None and self.method == "auto":
            known = self.model.flattened(problem, lam)
        if known is not None:
            parts, energy = known
            bound, gap = (energy, 0.0) if self.model.convex else (math.nan, math.nan)
            change = math.nan if self.model.convex else 0.0
            return self._result(lam, [_loop.Check(0, 0.0, energy, bound, gap, change)], parts, None)
        single = _SINGLE_CONTRASTS[0] < problem.contrast < _SINGLE_CONTRASTS[1]
        single = single and not 0 < lam < 1e-6 * problem.peak
        solver = self.algorithm(
            self.model, problem, lam, "float32" if single else "float64", self.step
        )
        solver.begin(self.states, self.guess)
        self.states, self.guess = self.states[-1:], None
        solver, checks = _loop.run(solver, self.tol, self.max_iter, started)
        self.states.append(solver.state())
        result = self._result(lam, checks, solver.parts(), self.states[-1])
        if not result.converged:
            warnings.warn(
                f"{result.model} at lam={lam:g} stopped after {result.iterations} steps with a "
                f"{'gap' if self.model.convex else 'change'} of {checks[-1].error:.1e}: "
                f"raise max_iter, or tol from {self.tol:g}",
                ConvergenceWarning,
                stacklevel=3,
            )
        return result

    def _result(
        self, lam: float, checks: list[_loop.Check], parts: Parts, state: State | None
    ) -> Result:
        last = checks[-1]
        return Result(
            model=self.model.name,
            method=self.method,
            lam=lam,
            params=self.model.params(),
            energy=last.energy,
            lower_bound=last.lower_bound,
            gap=last.gap,
            converged=last.error <= self.tol,
            iterations=last.iteration,
            seconds=last.seconds,
            history=_loop.history_of(checks),
            _f=self.problem.f,
            _frame=self.problem.frame,
            _parts=self.model.finish(parts, self.problem),
            _state=state,
        )

    def each(self, lams: Iterable[float]) -> Iterator[float]:
        """The λ values, checked: at once if they are a collection, else as they come."""
        if isinstance(lams, Iterator):
            return map(self.checked, lams)
        try:
            values = list(lams)
        except TypeError:
            raise ValueError(f"lams must be a sequence of numbers, not {lams!r}") from None
        return iter([self.checked(lam) for lam in values])


def decompose(
    f: Array,
    model: str,
    lam: float,
    *,
    method: str = "auto",
    tol: float = 1e-4,
    max_iter: int | None = None,
    start: Result | Array | None = None,
    step: float | None = None,
    channel_axis: int | None = None,
    threads: int = 1,
    **params: Any,
) -> Result:
    """Split an image into a cartoon `u` and a texture or noise `v`.

    Parameters
    ----------
    f
        (H, W) or (H, W, C), in any array-API library. Integers are scaled by their type's
        largest value; floats are used as they are, and full scale is 1. It is never changed.
    model
        A name from `models()`. `rof`, for one, minimises `TV(u) + ‖f - u‖² / (2 lam)`.
    lam
        A larger value always gives a smoother `u`.
    method
        `auto`, the fastest, or one of the papers' own: see `model_info(model).methods`.
    tol
        The relative duality gap to reach; for a model that is not convex, the relative change.
    max_iter
        Stopping here gives `converged=False` and a `ConvergenceWarning`. By default it is a
        generous limit of the method's own.
    start
        An earlier result, or a guess of `u`.
    step
        The step of a paper's method. `auto` sets its own.
    channel_axis
        The axis of the channels. Needed where it is not the last, or is longer than 4.
    threads
        Threads within this solve. They help from about 512 × 512 pixels.
    **params
        The model's parameters: see `model_info(model).params`.

    Raises
    ------
    ValueError
        For a bad argument, which it names.
    DivergenceError
        If the iteration blows up.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> edge = np.repeat([[0.0, 1.0]], 4, axis=1)
    >>> result = tvsolve.decompose(edge, "rof", 0.4, tol=1e-9)
    >>> result.u.round(3)
    array([[0.1, 0.1, 0.1, 0.1, 0.9, 0.9, 0.9, 0.9]])
    """
    continuation = Continuation(
        f,
        model,
        method=method,
        tol=tol,
        max_iter=max_iter,
        start=start,
        step=step,
        channel_axis=channel_axis,
        threads=threads,
        **params,
    )
    return continuation.solve(continuation.checked(lam))


def path(f: Array, model: str, lams: Iterable[float], **options: Any) -> Iterator[Result]:
    """Solve at each λ in the order given, lazily, each from the solutions before it.

    Parameters
    ----------
    f, model, **options
        As for `decompose`.
    lams
        A geometric sequence, such as `model_info(model).default_lams()`, is the fastest.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> [r.converged for r in tvsolve.path(np.eye(8), "rof", [0.05, 0.1])]
    [True, True]
    """
    continuation = Continuation(f, model, **options)
    return (continuation.solve(lam) for lam in continuation.each(lams))

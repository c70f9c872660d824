"""Solves one image at one λ after another."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tvsolve import _loop
from tvsolve._arrays import Array, as_float, namespace, to_host
from tvsolve._border import cropped, padded, padded_problem
from tvsolve._callback import Callback, Watcher
from tvsolve._certificates.score import Score
from tvsolve._configure import MOST_AXES, checked_bounds, configure, needs_of, split_measurement
from tvsolve._divergence import BatchDivergenceError
from tvsolve._engine.clock import clock
from tvsolve._engine.workspace import Workspace
from tvsolve._errors import ConvergenceWarning, DivergenceError, StepWarning, number, whole
from tvsolve._frame import Frame, planar
from tvsolve._measurement import MeasuredProblem, Measurement, frame_of, in_solvers_form
from tvsolve._models.base import Model
from tvsolve._models.registry import split_params
from tvsolve._problem import Bounds, Problem
from tvsolve._result import Result
from tvsolve._solver import Solver, WarmStart
from tvsolve._tensors import graph_node, is_tensor

# Beyond these contrasts, squares and their reciprocals leave the range of float32.
_SINGLE_CONTRASTS = (1e-9, 1e9)
# In float32, a contrast or a λ below these shares of the largest value drowns in its rounding.
_LEAST_SINGLE_CONTRAST, _LEAST_SINGLE_LAM = 1e-4, 1e-6


def _to_device_of(array: Array, planes: Array) -> Array:
    """Move an array to the image's array library and device."""
    xp = namespace(planes)
    return xp.asarray(array if namespace(array) is xp else to_host(array), device=planes.device)


def _checked_weight(tv_weight: Array, planes: Array) -> Array:
    """Validate `tv_weight`. Unlike an image's, its integers are not scaled."""
    weight = tv_weight if isinstance(tv_weight, np.ma.MaskedArray) else to_host(tv_weight)
    weight = as_float(weight.astype(float) if weight.dtype.kind in "iu" else weight, "tv_weight")
    if weight.shape != tuple(planes.shape[1:]):
        raise ValueError(
            f"tv_weight has shape {weight.shape}: give one number for each pixel of f, "
            f"as {tuple(planes.shape[1:])}"
        )
    if not 0 <= weight.min() <= weight.max() < math.inf:
        raise ValueError("tv_weight must be finite and at least 0 at every pixel")
    return _to_device_of(weight, planes)


def checked_lams(lams: Iterable[float], check: Callable[[object], float]) -> Iterator[float]:
    """Validate the λ values: at once if they are a collection, else lazily."""
    if isinstance(lams, Iterator):
        return map(check, lams)
    try:
        values = list(lams)
    except TypeError:
        raise ValueError(f"lams must be a sequence of numbers, not {lams!r}") from None
    return iter([check(lam) for lam in values])


def first_precision(model: Model, problem: Problem, lam: float) -> str:
    """The precision that a solve starts in. It may move from float32 to float64 later."""
    least = max(_SINGLE_CONTRASTS[0], _LEAST_SINGLE_CONTRAST * problem.peak)
    fine = lam < _LEAST_SINGLE_LAM * problem.peak and (lam > 0 or not model.has_residual())
    low, high = problem.inner_bounds("float32")
    crossed = low is not None and high is not None and low > high
    single = least < problem.contrast < _SINGLE_CONTRASTS[1] and not fine and not crossed
    return "float32" if single else "float64"


class _VolumeSeries(Problem):
    """Volumes in time, which a job solves one by one. They are measured as one tall volume."""

    def _measure(self, work: Workspace) -> None:
        tall = self.xp.reshape(self.f, (self.shape[0], -1, *self.shape[-2:]))
        measured = Problem(tall, Frame.of(tuple(tall.shape), axes="czyx"), self.threads)
        vars(self).update(vars(measured) | vars(self))


class Continuation:
    """Solves one image along λ with warm starts. The options are those of `decompose`.

    `image` is the problem as the caller sees it, and `problem` is the one that is solved. They
    differ only under an open border.
    """

    def __init__(
        self,
        f: Array,
        model: str | type[Model],
        *,
        method: str = "auto",
        tol: float = 1e-4,
        max_iter: int | None = None,
        start: Result | Array | None = None,
        step: float | None = None,
        channel_axis: int | None = None,
        axes: str | None = None,
        spacing: Sequence[float] | None = None,
        tv_weight: Array | None = None,
        bounds: Bounds | None = None,
        threads: int = 1,
        callback: Callback | None = None,
        **params: object,
    ) -> None:
        measured, params = split_measurement(model, params)
        if measured:
            frame = frame_of(measured, channel_axis, axes, spacing)
            frame = replace(frame, library="torch" if is_tensor(f) else None)
            planes = np.broadcast_to(0.0, frame.planar_shape)  # u is on the host
        else:
            planes, frame = planar(f, channel_axis, "f", axes, spacing, timed=True)
        guess = start._node if isinstance(start, Result) else start
        given = (f, guess, tv_weight, bounds, spacing, step, *params.values(), *measured.values())
        self.node = graph_node(*given) if is_tensor(f) else None
        xp, bounds = namespace(planes), checked_bounds(bounds)
        weight = None if tv_weight is None else _checked_weight(tv_weight, planes)
        needs = needs_of(frame, bool(xp.any(xp.isnan(planes))), weight is not None, bounds)
        params, self.method_params = split_params(model, method, params)
        needs |= {"operator"} & set(measured)
        configured, self.method = configure(model, frame, needs, method, step, params)
        self.tol = number("tol", tol, 0, strict=True)
        self.max_iter = None if max_iter is None else whole("max_iter", max_iter, 1)
        self.step = None if step is None else float(step)
        if not (callback is None or callable(callback)):
            raise ValueError(f"callback must be a function of one step, not {callback!r}")
        self.callback = callback
        threads, bounds = whole("threads", threads, 1), configured.checked_bounds(bounds)
        kind = Problem if frame.grid.ndim <= MOST_AXES else _VolumeSeries
        self.image: Problem
        if measured:
            parts = in_solvers_form(f, measured["operator"], frame, threads)
            self.image = MeasuredProblem(*parts, threads, weight, bounds)
        else:
            self.image = kind(planes, frame, threads, weight, bounds)
        self.margins = configured.margins()
        self.problem = padded_problem(self.image, self.margins)
        configured.check_values(self.problem.lowest)
        self.model = configured.fitted(self.problem)
        self.algorithm = self.model.algorithm(self.method).with_params(self.method_params)
        self.resume(start)
        rule = self.algorithm.step_rule(self.model)
        if step and rule and (step > rule.limit or (step == rule.limit and not rule.inclusive)):
            warnings.warn(
                f"step={step:g} is outside the proved range of {self.method} for {model}, "
                f"which ends at {rule.limit:g}",
                StepWarning,
                stacklevel=3,
            )

    @property
    def measurement(self) -> Measurement | None:
        return self.image.measurement if isinstance(self.image, MeasuredProblem) else None

    def on(self, planes: Array) -> Continuation:
        """A copy for other (C, *space) values, with the same model, options and missing pixels."""
        other = copy.copy(self)
        other.image = self.image.with_data(planes)
        other.problem = padded_problem(other.image, self.margins)
        other.model.check_values(other.problem.lowest)
        other.callback = None  # it watches only the image that it was given for
        other.resume(None)
        return other

    def resume(self, start: Result | Array | None) -> None:
        """Set the start of the next solve, and discard the earlier warm starts."""
        problem = self.image
        self.starts: list[WarmStart] = []
        self.guess = None
        if isinstance(start, Result):
            if start.images:
                raise ValueError("start is the result of a batch: give one of its images")
            self.guess = start._parts.u
            self.starts = [start._start] if start._start else []
            if tuple(self.guess.shape) != problem.shape:
                raise ValueError(
                    f"start has shape {start._frame.shape}, but f has {problem.frame.shape}"
                )
            if start._f is not problem.f and start._f.shape == problem.f.shape:
                change = problem.change_from(_to_device_of(start._f, problem.f))
                self.starts = [replace(each, change=change) for each in self.starts]
        elif start is not None:
            self.guess = _to_device_of(problem.frame.planar(start, "start"), problem.f)
            if problem.xp.any(problem.xp.isnan(self.guess)):
                raise ValueError("start has NaN pixels: give a guess of u at every pixel")
        if self.guess is not None:
            self.guess = padded(self.guess, self.margins)

    def checked(self, lam: object) -> float:
        if is_tensor(lam):
            self.node = graph_node(self.node, lam)
        return self.model.checked_lam(number("lam", lam, 0))

    def solve(self, lam: float) -> Result:
        started, model = clock.now(), self.model
        watcher = self._watcher(lam, started)
        known = model.solved(self.problem, lam / self.problem.lam_unit, self.method)
        if known is not None:
            measures = (known.energy, 0.0, math.nan) if model.convex else (math.nan, math.nan, 0.0)
            steps = 0
            if known.account:
                steps, measures = known.account.steps, (known.bound, known.account.gap, 0.0)
            check = _loop.Check(steps, clock.now() - started, known.energy, *measures)
            if watcher:
                watcher.show(check, known)
            return self._result(lam, [check], known, None)
        solver = self._begun(lam, self.starts, self.guess)
        is_cold = not self.starts and self.guess is None  # and so can be begun again
        self.starts, self.guess = self.starts[-1:], None
        try:
            solver, score, checks = _loop.run(solver, self.tol, self.max_iter, started, watcher)
        except BatchDivergenceError as error:
            found = _loop.narrowed(error, partial(self._begun, lam), self.tol) if is_cold else error
            raise DivergenceError(*found.args) from error.__cause__
        self.starts.append(solver.warm_start())
        result = self._result(lam, checks, score, self.starts[-1])
        if not result.converged:
            last = checks[-1]
            warnings.warn(
                f"{result.model} at lam={lam:g} stopped after {result.iterations} steps with a "
                f"{'gap' if last.error == last.gap else 'change'} of {last.error:.1e}: "
                f"raise max_iter, or tol from {self.tol:g}",
                ConvergenceWarning,
                stacklevel=3,
            )
        return result

    def _begun(self, lam: float, starts: Sequence[WarmStart] = (), guess: Array = None) -> Solver:
        lam /= self.problem.lam_unit
        dtype = first_precision(self.model, self.problem, lam)
        solver = self.algorithm(self.model, self.problem, lam, dtype, self.step)
        solver.chosen_as = self.method
        solver.begin(starts, guess)
        return solver

    def _watcher(self, lam: float, started: float) -> Watcher | None:
        def cartoon(check: _loop.Check, score: Score) -> Array:
            return self._result(lam, [check], score, None).u

        return None if self.callback is None else Watcher(self.callback, lam, started, cartoon)

    def _result(
        self, lam: float, checks: list[_loop.Check], score: Score, start: WarmStart | None
    ) -> Result:
        last = checks[-1]
        return Result(
            model=self.model.name,
            method=self.method,
            lam=lam,
            params=self.model.params() | self.method_params,
            energy=last.energy,
            lower_bound=last.lower_bound,
            gap=last.gap,
            converged=score.account.converged if score.account else last.error <= self.tol,
            iterations=last.iteration,
            seconds=last.seconds,
            history=_loop.history_of(checks),
            _f=self.image.f,
            _frame=self.image.frame,
            _known=self.image.known,
            _parts=cropped(self.model.finish(score, self.problem, lam), self.image, self.margins),
            _start=start,
            _node=self.node,
            _measurement=self.measurement,
        )

    def each(self, lams: Iterable[float]) -> Iterator[float]:
        return checked_lams(lams, self.checked)

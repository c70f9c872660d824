"""Wraps a function of an image and a strength as a model, for comparisons."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import ClassVar

from tvsolve._arrays import Array, to_host
from tvsolve._certificates.score import Score
from tvsolve._code_digest import Paths
from tvsolve._errors import number, whole
from tvsolve._models.base import Model
from tvsolve._models.registry import register
from tvsolve._parameters import Defaults, checked_defaults, checked_value
from tvsolve._problem import Problem
from tvsolve._revision import revision
from tvsolve._solver import Methods, Solver


class NoIteration(Solver):
    """A placeholder solver for filters and jobs, which is never started."""

    features = frozenset({"volumes", "missing"})


class DirectModel(Model):
    """A model with no iteration of its own, whose λ is a strength without units."""

    convex = False
    features = NoIteration.features
    methods: ClassVar[Methods] = {"auto": NoIteration}  # type: ignore[type-abstract]

    def lam_power(self) -> float:
        return 0.0


class Filter(DirectModel):
    formula = "u = filter(f, λ)"
    lam_meaning = "the filter's own strength"
    lam_conversion = "λ is passed to the filter as it is."
    function: ClassVar[Callable[..., Array]]

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = checked_value(field.name, getattr(self, field.name), field.default)
            setattr(self, field.name, value)

    def solved(self, problem: Problem, lam: float, method: str) -> Score:
        frame, name = problem.frame, f"the result of {self.name} at lam={lam:g}"
        image = to_host(frame.restore(problem.f, problem.dtype))
        u = frame.planar(type(self).function(image, lam, **self.params()), name)
        work = problem.workspace(problem.dtype)
        u = work.copy(to_host(u))
        if work.xp.any(work.xp.isnan(u)):
            raise ValueError(f"{name} has NaN pixels")
        return Score(math.nan, u)


def _check_takes(name: str, function: Callable[..., Array], defaults: Defaults) -> None:
    try:
        signature = inspect.signature(function)
    except ValueError:  # a compiled function may have none
        return
    try:
        if defaults:
            signature.bind("f", "lam", **defaults)
    except TypeError as error:
        call = ", ".join(["f", "lam", *(f"{key}=..." for key in defaults)])
        raise ValueError(f"the filter {name} must take ({call}): {error}") from None


def register_filter(
    name: str,
    function: Callable[..., Array],
    *,
    grid: tuple[float, float, int] = (0.01, 0.3, 12),
    params: Defaults | None = None,
    rule: str = "sure",
    summary: str = "A filter, with no certificate",
    version: str | None = None,
    depends: Paths = (),
) -> None:
    """Register a function as a model, so that it can be swept and compared like one.

    Parameters
    ----------
    name
        Lower-case letters, digits and `_`. It replaces an earlier filter of that name.
    function
        `function(f, lam)` returns the smoothed image. It gets a NumPy array of floats in the
        caller's layout, in which each missing pixel has the value of the nearest known one.
    grid, rule, summary
        The first and last λ of its default geometric grid, and their number; its default selection
        rule; and its line in `tvsweep models`.
    params
        The defaults of its other parameters by name, as in `{"patch": 5}`. The function gets them
        as keywords. They are set and swept like a model's, and each keeps the type of its default.
    version, depends
        As for `register`.

    Examples
    --------
    >>> import tvsolve, tvsolve.plugin
    >>> tvsolve.plugin.register_filter("fade", lambda f, lam: f / (1 + lam))  # doctest: +SKIP
    >>> tvsolve.decompose([[1.0, 2.0]], "fade", 1.0).u  # doctest: +SKIP
    array([[0.5, 1. ]])
    """
    if not callable(function):
        raise ValueError(f"the filter {name!r} must be a function of an image and a strength")
    if len(grid) != 3:
        raise ValueError(f"grid must be (first, last, count), as in (0.01, 0.3, 12), not {grid!r}")
    ends = (number("each end of grid", end, 0, strict=True) for end in grid[:2])
    defaults = checked_defaults(name, params, set(dir(Filter)) | {"function"})
    _check_takes(name, function, defaults)
    attributes = {
        **defaults,
        "__annotations__": dict.fromkeys(defaults, object),
        "name": name,
        "function": staticmethod(function),
        "grid": (*ends, whole("the count of grid", grid[2], 1)),
        "rule": rule,
        "summary": summary,
        "revision": revision(function),
    }
    register(type("RegisteredFilter", (Filter,), attributes), version=version, depends=depends)

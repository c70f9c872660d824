"""The image and the model that a rule is prepared for."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from tvsolve._arrays import Array, to_host
from tvsolve._configure import split_measurement
from tvsolve._continuation import Continuation
from tvsolve._frame import Frame, layout_of, planar
from tvsolve._models.registry import build, split_params
from tvsolve._problem import Problem
from tvsolve._units import Units

_LAYOUT = ("channel_axis", "axes", "spacing")
_CONSTRAINTS = ("tv_weight", "bounds")
_SOLVER = ("method", "tol", "max_iter", "start", "step", "threads", "callback")


class RuleInput:
    """The image, model and options of a solve, from which a rule makes related solves."""

    def __init__(self, f: Array, model: str, options: Mapping[str, Any]) -> None:
        def given(names: tuple[str, ...]) -> dict[str, Any]:
            return {name: options[name] for name in names if options.get(name) is not None}

        self.measured, options = split_measurement(model, options)
        self.f, self.layout, self.constraints = f, given(_LAYOUT), given(_CONSTRAINTS)
        image = None if self.measured else f  # the layout is then that of u
        named = layout_of(image, options.get("channel_axis"), "f", *map(options.get, _LAYOUT[1:]))
        self.layout |= {k: v for k, v in zip(_LAYOUT[1:], named, strict=True) if v is not None}
        self.threads = options.get("threads", 1)
        others = {*_LAYOUT, *_CONSTRAINTS, *_SOLVER}
        params = {name: value for name, value in options.items() if name not in others}
        self.params, _ = split_params(model, options.get("method", "auto"), params)
        self.model = build(model, self.params)
        self.model.needs = frozenset({"operator"} & set(self.measured))

    @cached_property
    def problem(self) -> Problem:
        return self.continuation().image

    @cached_property
    def _planar(self) -> tuple[Array, Frame]:
        if self.measured:  # its first estimate stands for the image
            return self.problem.f, self.problem.frame
        channel_axis, axes = map(self.layout.get, _LAYOUT[:2])
        return planar(self.f, channel_axis, "f", axes, timed=True)

    @cached_property
    def planes(self) -> np.ndarray:
        """The image as (C, *space) on the host, with NaN in each channel of a missing pixel."""
        planes = to_host(self._planar[0])
        missing = np.isnan(planes).any(axis=0)
        return np.where(missing, np.nan, planes) if missing.any() else planes

    @cached_property
    def units(self) -> Units:
        return Units.of(self.planes)

    def laid_out(self, planes: np.ndarray) -> np.ndarray:
        """A (C, *space) array with its axes in the order of the image's."""
        return np.asarray(self._planar[1].restore(planes, planes.dtype.name))

    def continuation(self, **options: Any) -> Continuation:
        """A continuation of the model itself."""
        options = self.layout | self.constraints | self.measured | self.params | options
        return Continuation(self.f, self.model.name, threads=self.threads, **options)

    def reference(self, model: str, **options: Any) -> Continuation:
        """A continuation of another model, with default parameters and the same constraints."""
        options = self.layout | self.constraints | options
        return Continuation(self.f, model, threads=self.threads, **options)

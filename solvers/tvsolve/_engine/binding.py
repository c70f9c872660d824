"""Compiles stages for a state, and caches the result."""

from __future__ import annotations

import functools
import operator
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from tvsolve._arrays import on_gpu
from tvsolve._engine.clock import clock
from tvsolve._engine.grid import Grid
from tvsolve._engine.launcher import Launcher
from tvsolve._engine.state import BINDINGS
from tvsolve._engine.trace import ArraySignature, Scalar, Stage, trace

_TYPE_NAMES = {4: "float32", 8: "float64"}
_NUMBERS = (float, np.floating)
_MOST_VARIANTS = 32  # of one sequence of stages; a sweep of a parameter makes one for each value

Key = tuple[tuple[Stage, ...], str, Grid, type[Launcher]]
_variants: dict[Key, tuple[Launcher, ...]] = {}


class Binding(NamedTuple):
    """A launcher bound to a state's arrays, valid while the named fields are the same objects."""

    launcher: Launcher
    placement: object
    names: list[str]
    objects: list[object]


@functools.cache  # each solve of a path asks for dozens
def _signature(itemsize: int, lead: tuple[int, ...], uniform: bool) -> ArraySignature:
    return ArraySignature(_TYPE_NAMES[itemsize], lead, uniform)


def _entry(value: Any, ndim: int) -> Hashable:
    """The signature of a field, on which compiled code is specialised."""
    if isinstance(value, np.ndarray):
        return _signature(value.itemsize, value.shape[:-ndim], False)
    if isinstance(value, _NUMBERS):
        return Scalar
    if value is not None and on_gpu(value):
        return _signature(value.itemsize, value.shape[:-ndim], not value.ndim)
    return value


def _launcher(key: Key, values: dict[str, object]) -> Launcher:
    stages, dtype, grid, back_end = key
    known = _variants.get(key, ())
    ndim = grid.ndim
    for launcher in known:
        assumed = launcher.program.assumed.items()
        if all(name in values and _entry(values[name], ndim) == x for name, x in assumed):
            return launcher
    entries = {name: _entry(value, ndim) for name, value in values.items()}
    with clock.paused():
        launcher = back_end(trace(stages, entries, dtype, grid))
    _variants[key] = (launcher, *known[:_MOST_VARIANTS])
    return launcher


def bind(key: Key, values: dict[str, Any]) -> Binding:
    kept = values.setdefault(BINDINGS, {})
    binding = kept.get(key)
    if (
        binding
        and all(map(operator.is_, binding.objects, map(values.get, binding.names)))
        and binding.launcher.takes_scalars_of(values)
    ):
        return binding
    launcher = _launcher(key, values)
    placement = launcher.place(values)
    names = [name for name, entry in launcher.program.assumed.items() if entry is not Scalar]
    kept[key] = Binding(launcher, placement, names, [values[name] for name in names])
    return kept[key]

"""The named arrays and numbers that stages read and write."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from tvsolve._arrays import Array, is_array, namespace
from tvsolve._engine.clock import clock
from tvsolve._engine.threads import cut_rows, run_all
from tvsolve._engine.trace import Layout, Scalar, Stage

# A kernel is unrolled over channels; past this many, compiling costs more than it saves.
_MOST_COMPILED_CHANNELS = 16
_TYPE_NAMES = {4: "float32", 8: "float64"}


def _entry(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return Layout(_TYPE_NAMES[value.itemsize], value.shape[:-2])
    return Scalar if isinstance(value, float | list) else value


class _Eager:
    """Stands in for the workspace while a stage runs on whole arrays."""

    def __init__(self, values: dict[str, Any], dtype: Any, step: int) -> None:
        vars(self).update(_values=values, _dtype=dtype, _step=step)

    def __getattr__(self, name: str) -> Any:
        value = self._values[name]
        if is_array(value):
            return namespace(value).astype(value, self._dtype, copy=False)
        return float(value[self._step]) if isinstance(value, list) else value

    def __setattr__(self, name: str, value: Array) -> None:
        dtype = self._values[name].dtype if name in self._values else self._dtype
        self._values[name] = namespace(value).astype(value, dtype, copy=False)
        vars(self)[name] = value


class Workspace:
    """Attributes are arrays, floats, lists of floats (one for each step), or fixed hashables.

    A stage may overwrite an array in place, so two names must not share one: use `copy`.
    """

    def __init__(self, like: Array, dtype: str, threads: int = 1) -> None:
        compiled = isinstance(like, np.ndarray) and like.shape[0] <= _MOST_COMPILED_CHANNELS
        vars(self).update(
            xp=namespace(like),
            dtype=dtype,
            threads=threads,
            compiled=compiled,
            values={},
            _like=like,
            _entries={},
            _bound={},
        )

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["values"][name]
        except KeyError:
            raise AttributeError(name) from None

    def __setattr__(self, name: str, value: Any) -> None:
        self.values[name] = float(value) if isinstance(value, np.floating) else value
        if self.compiled:
            entry = _entry(self.values[name])
            if self._entries.setdefault(name, entry) != entry:
                self._entries[name] = entry
                self._bound.clear()

    def sibling(self, **values: Any) -> Workspace:
        """A workspace on the same device and in the same precision."""
        other = Workspace(self._like, self.dtype, self.threads)
        other.update(**values)
        return other

    def update(self, **values: Any) -> None:
        for name, value in values.items():
            setattr(self, name, value)

    def zeros(self, shape: tuple[int, ...], dtype: str | None = None) -> Array:
        if not self.compiled:
            kind = getattr(self.xp, dtype or self.dtype)
            return self.xp.zeros(shape, dtype=kind, device=self._like.device)
        array = self.empty(shape, dtype)
        self.by_rows(shape, lambda rows: array[..., rows, :].fill(0))
        return array

    def empty(self, shape: tuple[int, ...], dtype: str | None = None) -> Array:
        if not self.compiled:
            return self.zeros(shape, dtype)
        from tvsolve._engine.launch import allocate

        return allocate(shape[:-2], (shape[-2], shape[-1]), dtype or self.dtype)

    def copy(self, array: Array, dtype: str | None = None) -> Array:
        """A copy on this device, in the working precision unless told otherwise."""
        if not self.compiled:
            kind = getattr(self.xp, dtype or self.dtype)
            array = self.xp.asarray(array, device=self._like.device)
            return self.xp.astype(array, kind, copy=True)
        result = self.empty(array.shape, dtype)

        def fill(rows: slice) -> None:
            result[..., rows, :] = array[..., rows, :]

        self.by_rows(array.shape, fill)
        return result

    def by_rows(self, shape: tuple[int, ...], function: Callable[[slice], None]) -> None:
        """Call `function` on slices that cover the rows of `shape`, on the threads."""
        threads = self.threads if self.compiled else 1
        run_all(function, [slice(*band) for band in cut_rows(shape[-2:], threads)], threads)

    def run(self, *stages: Stage, steps: int = 1, wide: bool = False, **values: Any) -> list[float]:
        """Set `values`, and run the stages in turn, `steps` times; in float64 if `wide`.

        Returns what the stages reduced in the last step.
        """
        self.update(**values)
        dtype = "float64" if wide else self.dtype
        if self.compiled:
            return self._launch(stages, dtype, steps)
        for step in range(steps):
            results: list[Any] = []
            for stage in stages:
                results += stage(_Eager(self.values, getattr(self.xp, dtype), step)) or ()
        return [float(each) for each in results]

    def _launch(self, stages: tuple[Stage, ...], dtype: str, steps: int) -> list[float]:
        values = self.values
        launch, arrays, where = self._bound.get((stages, dtype), (None, None, None))
        if launch is None:
            from tvsolve._engine.launch import launcher

            with clock.paused():
                launch = launcher(stages, tuple(self._entries.items()), dtype)
        names = launch.program.arrays
        if arrays is None or not all(map(operator.is_, arrays, map(values.get, names))):
            where = launch.addresses(values)
            self._entries.update(names)
            self._bound[stages, dtype] = launch, [values[name] for name in names], where
        return launch(*where, values, steps, self.threads)

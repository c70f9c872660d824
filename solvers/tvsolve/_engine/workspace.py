"""Allocates arrays, and runs stages on them: compiled for NumPy and CuPy, else as they stand."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from tvsolve._arrays import Array, is_array, namespace, on_gpu
from tvsolve._engine.clock import clock
from tvsolve._engine.grid import PICTURE, Grid
from tvsolve._engine.memory import allocate
from tvsolve._engine.state import PerStep, State, Sums
from tvsolve._engine.threads import cut_rows, run_all

S = TypeVar("S", bound=State)

# A kernel is unrolled over channels; past this many, compiling costs more than it saves.
_MOST_COMPILED_CHANNELS = 16
_MOST_REFILLED = 2**18  # values, whose copying takes as long as a binding
COMPILING = ContextVar("compiling", default=True)  # `check_model` turns it off, for a reference
# Numba drives the compiled rows, so without it the stages run as they stand. It is slow to import.
_JIT_DISABLED = os.environ.get("NUMBA_DISABLE_JIT", "0").strip() not in ("0", "")


@functools.cache
def _back_end(gpu: bool) -> tuple[Any, Any]:
    """Import a back end lazily, and return `bind` and its launcher class."""
    with clock.paused():
        from tvsolve._engine.binding import bind

        if gpu:
            from tvsolve._engine.cuda_launch import CudaLauncher

            return bind, CudaLauncher
        from tvsolve._engine.launch import RowLauncher  # imports Numba

    return bind, RowLauncher


class _Eager:
    """A proxy for the state, while a stage runs uncompiled on whole arrays."""

    def __init__(self, state: State, dtype: object, step: int) -> None:
        vars(self).update(_state=state, _dtype=dtype, _step=step)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._state, name)
        if isinstance(value, float | np.floating):
            return float(value.values[self._step] if isinstance(value, PerStep) else value)
        if is_array(value):
            return namespace(value).astype(value, self._dtype, copy=False)
        return value

    def __setattr__(self, name: str, value: Array) -> None:
        old = getattr(self._state, name)
        dtype = self._dtype if old is None else old.dtype
        setattr(self._state, name, namespace(value).astype(value, dtype, copy=False))
        vars(self)[name] = value


class Workspace:
    """Allocates arrays and runs stages, for one device, precision and grid."""

    def __init__(self, like: Array, dtype: str, threads: int = 1, grid: Grid = PICTURE) -> None:
        self.xp, self.device = namespace(like), like.device
        self.dtype, self.threads, self.grid = dtype, threads, grid
        suitable = like.shape[0] <= _MOST_COMPILED_CHANNELS and COMPILING.get()
        self.compiled = suitable and isinstance(like, np.ndarray) and not _JIT_DISABLED  # CPU
        self.gpu = suitable and on_gpu(like)

    def zeros(self, shape: tuple[int, ...], dtype: str | None = None) -> Array:
        """An array of zeros, in the working precision unless told otherwise."""
        if not self.compiled:
            kind = getattr(self.xp, dtype or self.dtype)
            return self.xp.zeros(shape, dtype=kind, device=self.device)
        array = self.empty(shape, dtype)
        self.by_bands(shape, lambda band: array[self._index(band)].fill(0))
        return array

    def zero_field(self, shape: tuple[int, ...]) -> Array:
        """A field of zeros, with the shape of the gradient of an image of this shape."""
        return self.zeros((self.grid.ndim, *shape))

    def empty(self, shape: tuple[int, ...], dtype: str | None = None) -> Array:
        if not self.compiled:
            return self.zeros(shape, dtype)
        return allocate(shape[: -self.grid.ndim], shape[-self.grid.ndim :], dtype or self.dtype)

    def copy(self, array: Array, dtype: str | None = None) -> Array:
        """A copy on this device, in the working precision unless told otherwise."""
        if self.gpu:
            return self.xp.array(array, dtype or self.dtype, order="C")
        if not self.compiled:
            kind = getattr(self.xp, dtype or self.dtype)
            return self.xp.astype(self.xp.asarray(array, device=self.device), kind, copy=True)
        result = self.empty(array.shape, dtype)

        def fill(band: slice) -> None:
            result[self._index(band)] = array[self._index(band)]

        self.by_bands(array.shape, fill)
        return result

    def refill(self, old: Array | None, new: Array) -> Array:
        """The next value of a state's field: `old` with the values of `new`, or else `new` itself.

        Compiled stages are bound to their arrays, and binding them anew costs more than a copy.
        """
        if old is None or not self.compiled or new.size > _MOST_REFILLED:
            return new
        old[...] = new
        return old

    def _index(self, band: slice) -> tuple[object, ...]:
        return ..., band, *[slice(None)] * (self.grid.ndim - 1)

    def by_bands(self, shape: tuple[int, ...], function: Callable[[slice], None]) -> None:
        """Call `function` on slices that cover the first spatial axis, on the threads."""
        threads = self.threads if self.compiled else 1
        bands = cut_rows(shape[-self.grid.ndim :], threads)
        run_all(function, [slice(*band) for band in bands], threads)

    def run(
        self, state: S, *stages: Callable[[S], Sums | None], steps: int = 1, wide: bool = False
    ) -> list[float]:
        """Run the stages in turn, `steps` times; in float64 if `wide`.

        Returns what the stages summed in the last step.
        """
        dtype = "float64" if wide else self.dtype
        if self.compiled or self.gpu:
            bind, launcher = _back_end(self.gpu)
            binding = bind((stages, dtype, self.grid, launcher), vars(state))
            return binding.launcher(binding.placement, vars(state), steps, self.threads)
        with self.grid.active():
            for step in range(steps):
                results: list[Array] = []
                for stage in stages:
                    view: Any = _Eager(state, getattr(self.xp, dtype), step)
                    results += stage(view) or ()
        return [float(each) for each in results]

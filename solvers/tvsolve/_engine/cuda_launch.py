"""Launches CUDA kernels on CuPy's arrays, on the current device and stream."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import cupy
import numpy as np

from tvsolve._arrays import on_gpu
from tvsolve._engine.clock import clock
from tvsolve._engine.cuda_source import C_TYPES, PRELUDE, THREADS, kernels_of
from tvsolve._engine.launcher import Launcher
from tvsolve._engine.trace import Program

# Enough to fill the largest GPU several times; beyond it, a thread takes several pixels. As it is
# the same on every GPU, so is the order of a sum.
MOST_BLOCKS = 8192
_SHARED_BYTES = 8 * THREADS


@functools.cache
def _compiled(source: str, name: str, dtype: str, device: int) -> cupy.RawKernel:
    with clock.paused():
        code = f"{PRELUDE}typedef {C_TYPES[dtype]} Real;\n{source}\n"
        return cupy.RawModule(code=code).get_function(name)


def blocks_for(count: int) -> int:
    return min(max(math.ceil(count / THREADS), 1), MOST_BLOCKS)


def launch(source: str, name: str, dtype: str, count: int, *arguments: object) -> None:
    """Run a kernel over `count` items, with `Real` standing for `dtype`.

    CuPy checks no argument. It passes an array as its address, whatever its strides; an int as an
    `Index`; a float as a double; None as a null pointer; and a NumPy scalar as its own type.
    """
    kernel = _compiled(source, name, dtype, cupy.cuda.runtime.getDevice())
    kernel((blocks_for(count),), (THREADS,), arguments, shared_mem=_SHARED_BYTES)


class CudaPlacement(NamedTuple):
    arguments: tuple[object, ...]  # those that are the same at every step
    pixels: int
    partials: cupy.ndarray | None  # a row of reductions for each block


class CudaLauncher(Launcher[CudaPlacement]):
    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.source, self.names = kernels_of(program)

    def takes_scalars_of(self, values: Mapping[str, object]) -> bool:
        return not any(isinstance(values[name], cupy.ndarray) for _, name in self.lookups)

    def place(self, values: dict[str, Any]) -> CudaPlacement:
        space = self.complete(values, lambda lead, size, dtype: cupy.empty(lead + size, dtype))
        for name in self.program.arrays:
            if not on_gpu(values[name]):
                raise TypeError(f"{name} is not on the GPU of this solve: make it with work.copy")
            if not values[name].flags.c_contiguous:
                values[name] = cupy.ascontiguousarray(values[name])
        spans = [math.prod(space[axis:]) for axis in range(len(space))]
        shape = blocks_for(spans[0]), self.neutral.size
        partials = cupy.empty(shape, "float64") if self.neutral.size else None
        arrays = (values[name] for name in self.program.arrays)
        return CudaPlacement((*arrays, *spans, partials), spans[0], partials)

    def __call__(
        self, placement: CudaPlacement, values: Mapping[str, object], steps: int, threads: int
    ) -> list[float]:
        dtype, (arguments, pixels, partials) = self.program.dtype, placement
        with np.errstate(over="ignore"):  # to infinity, as on the CPU
            table = self.scalars(values, steps).astype(dtype)
        for scalars in table:
            for name in self.names:
                launch(self.source, name, dtype, pixels, *arguments, *scalars)
        return [] if partials is None else self.with_roots(self.combined(partials.get()).tolist())

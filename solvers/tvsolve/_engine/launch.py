"""Calls compiled stages on NumPy arrays, in bands when there are several threads."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tvsolve._engine.emit import PIECE
from tvsolve._engine.kernel import wavefront
from tvsolve._engine.launcher import Launcher
from tvsolve._engine.memory import allocate
from tvsolve._engine.native import row_functions
from tvsolve._engine.threads import cut_rows, run_all
from tvsolve._engine.trace import Program

_OWN_CACHE_BYTES = 640 * 1024  # a picture's rows in flight should fit a core's own cache
_SHARED_CACHE_BYTES = 4 * 2**20  # and a volume's, a core's share of the last one
_LEAST_STEPS, _MOST_STEPS = 8, 64  # in one pass over the rows
_LEAST_TILE = 16  # rows; a thinner tile leans so far that most of it comes from memory


class Placement(NamedTuple):
    """The addresses, strides and size of a state's arrays, as kernel arguments."""

    planes: np.ndarray
    size: tuple[int, int, int]  # slices, rows and columns
    row_length: int


class RowLauncher(Launcher[Placement]):
    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.stages = row_functions(program)
        self.pixel_bytes = sum(
            np.dtype(program.arrays[name].dtype).itemsize for name, _ in program.planes
        )

    def place(self, values: dict[str, Any]) -> Placement:
        space, ndim, table = self.complete(values, allocate), self.program.ndim, []
        for name, layout in self.program.arrays.items():
            if space[-1] > 1 and values[name].strides[-1] != values[name].itemsize:
                values[name] = np.ascontiguousarray(values[name])
            strides, starts = values[name].strides, [values[name].ctypes.data]
            for count, stride in zip(layout.lead, strides, strict=False):
                starts = [start + k * stride for start in starts for k in range(count)]
            between = strides[-3:-1] if ndim == 3 else (0, strides[-ndim])
            table += [(start, *between) for start in starts]
        planes, width = np.array(table, np.int64), space[-1]
        if ndim == 1:
            pieces = min(width, 2 + math.ceil((width - 2) / PIECE))
            return Placement(planes, (1, pieces, width), min(width, PIECE))
        return Placement(planes, (space[0] if ndim == 3 else 1, space[-2], width), width)

    def __call__(
        self, placement: Placement, values: Mapping[str, object], steps: int, threads: int
    ) -> list[float]:
        scalars = self.scalars(values, steps)
        # A stage trails by a row at most, and about every other one does.
        working_set = self.pixel_bytes * placement.row_length * len(self.program.passes) // 2
        fit = _OWN_CACHE_BYTES // working_set if self.program.ndim < 3 else _LEAST_STEPS
        passes = math.ceil(steps / min(max(fit, _LEAST_STEPS), _MOST_STEPS))
        for k in range(passes):
            part = scalars[k * steps // passes : (k + 1) * steps // passes]
            tile = max(_SHARED_CACHE_BYTES // (working_set * (len(part) + 1)), _LEAST_TILE)
            results = self._pass(placement, part, tile, threads).tolist()
        return self.with_roots(results)

    def _pass(
        self, placement: Placement, scalars: np.ndarray, tile: int, threads: int
    ) -> np.ndarray:
        planes, size, row_length = placement
        least_band = 2 * len(scalars) * len(self.program.passes) + 2
        # Slices lead where each thread can have a band, as a tile's rows are then adjacent.
        major = 0 if size[0] > 1 and (threads == 1 or size[0] >= threads * least_band) else 1

        def run(band: tuple[int, int, int, int]) -> np.ndarray:
            results = self.neutral.repeat(len(scalars), axis=0)
            wavefront(self.stages, planes, scalars, results, size, (major, tile), band)
            return results[-1]

        end = size[major]
        bands = cut_rows((end, size[1 - major], row_length), threads, least_band)
        if len(bands) < 2:
            return run((0, 0, end, 0))
        # Bands narrow by a row a stage, so that none needs another's rows. Seams fill the rest.
        parts = run_all(run, [(a, int(a > 0), b, -int(b < end)) for a, b in bands], threads)
        parts += run_all(run, [(cut, -1, cut, 1) for cut, _ in bands[1:]], threads)
        return self.combined(parts)

"""Calls a compiled kernel on NumPy arrays, in bands of rows when there are several threads."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from tvsolve._engine.kernel import walk
from tvsolve._engine.native import row_functions
from tvsolve._engine.threads import cut_rows, run_all
from tvsolve._engine.trace import Stage, trace

_LINE = 64  # bytes in a cache line
_CACHE_BYTES = 640 * 1024  # the rows in flight should fit a core's own cache
_LEAST_STEPS, _MOST_STEPS = 8, 64  # in one walk over the rows
_stagger = itertools.count()


def allocate(lead: tuple[int, ...], size: tuple[int, int], dtype: Any) -> np.ndarray:
    """An empty array whose planes start on cache lines, and do not share cache sets."""
    item, pixels = np.dtype(dtype).itemsize, size[0] * size[1]
    plane = (-(-pixels * item // _LINE) + 5) * _LINE
    shift = next(_stagger) * 11 % 64 * _LINE
    buffer = np.empty(math.prod(lead) * plane + shift + _LINE, np.uint8)
    strides = [plane * math.prod(lead[k + 1 :]) for k in range(len(lead))]
    offset = -buffer.ctypes.data % _LINE + shift
    return np.ndarray((*lead, *size), dtype, buffer, offset, (*strides, size[1] * item, item))


class Launcher:
    """A traced and compiled sequence of stages."""

    def __init__(
        self, stages: tuple[Stage, ...], entries: tuple[tuple[str, Hashable], ...], dtype: str
    ) -> None:
        self.program = program = trace(stages, dict(entries), dtype)
        self.stages = row_functions(program)
        self.lookups = [
            (k, each) for k, each in enumerate(program.scalars) if isinstance(each, str)
        ]
        self.constants = np.array([[0.0 if isinstance(x, str) else x for x in program.scalars]])
        kinds = [kind for each in program.passes for kind, _ in each.reductions]
        self.blank = np.array([[0.0 if kind == "total" else -np.inf for kind in kinds]])
        self.pixel_bytes = sum(
            np.dtype(program.arrays[name].dtype).itemsize for name, _ in program.planes
        )

    def addresses(self, values: dict[str, Any]) -> tuple[np.ndarray, tuple[int, int]]:
        """The table of planes and their common size. Missing outputs are allocated."""
        arrays = self.program.arrays
        size = next(values[name].shape[-2:] for name in arrays if name in values)
        table = []
        for name, layout in arrays.items():
            if name not in values:
                values[name] = allocate(layout.lead, size, layout.dtype)
            if values[name].shape[-2:] != size:
                raise ValueError(f"{name} has shape {values[name].shape}, not {size}")
            if size[1] > 1 and values[name].strides[-1] != values[name].itemsize:
                values[name] = np.ascontiguousarray(values[name])
            *lead_strides, row_stride, _ = values[name].strides
            starts = [values[name].ctypes.data]
            for count, stride in zip(layout.lead, lead_strides, strict=True):
                starts = [start + k * stride for start in starts for k in range(count)]
            table += [(start, row_stride) for start in starts]
        return np.array(table, np.int64), size

    def __call__(
        self,
        planes: np.ndarray,
        size: tuple[int, int],
        values: Mapping[str, Any],
        steps: int,
        threads: int,
    ) -> list[float]:
        scalars = self.constants.repeat(steps, axis=0)
        for column, name in self.lookups:
            scalars[:, column] = values[name]
        fit = _CACHE_BYTES // (self.pixel_bytes * size[1] * len(self.program.passes)) * 2
        walks = -(-steps // min(max(fit, _LEAST_STEPS), _MOST_STEPS))
        for k in range(walks):
            part = scalars[k * steps // walks : (k + 1) * steps // walks]
            results = self._walk(planes, part, size, threads)
        return results.tolist()

    def _walk(
        self, planes: np.ndarray, scalars: np.ndarray, size: tuple[int, int], threads: int
    ) -> np.ndarray:
        def run(band: tuple[int, int, int, int]) -> np.ndarray:
            results = self.blank.repeat(len(scalars), axis=0)
            walk(self.stages, planes, scalars, results, size, band)
            return results[-1]

        height, depth = size[0], len(scalars) * len(self.program.passes)
        rows = cut_rows(size, threads, 2 * depth + 2)
        if len(rows) < 2:
            return run((0, 0, height, 0))
        # Bands narrow by a row a stage, so that none needs another's rows. Seams fill the rest.
        parts = run_all(run, [(a, int(a > 0), b, -int(b < height)) for a, b in rows], threads)
        parts += run_all(run, [(cut, -1, cut, 1) for cut, _ in rows[1:]], threads)
        return np.where(self.blank[0] == 0, np.sum(parts, axis=0), np.max(parts, axis=0))


launcher = functools.lru_cache(maxsize=512)(Launcher)

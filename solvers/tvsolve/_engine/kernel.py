"""The Numba kernel that runs several steps in one pass over the rows (temporal blocking)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from tvsolve._engine.numba_internals import cache_on_disk, run_row, swap_float_mode

Function = TypeVar("Function", bound=Callable[..., object])

_FLUSH_DENORMALS = 0x8040  # bits of the x86 control register


def jit(function: Function, **options: Any) -> Function:
    """Compile with Numba, without the GIL, and with a disk cache if its folder is writable."""
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    cache_on_disk(compiled)
    return compiled


@jit
def wavefront(
    stages: np.ndarray,
    planes: np.ndarray,
    scalars: np.ndarray,
    results: np.ndarray,
    size: tuple[int, int, int],
    tiling: tuple[int, int],
    band: tuple[int, int, int, int],
) -> None:
    """Run the stages as a wavefront: each trails the last by about a row, which is in cache.

    `stages` has each stage's row function, and its lags in slices and in rows. The front moves
    along the major axis: 0 for slices, 1 for rows. The other axis is cut into tiles, which lean
    back by the same lags. Along the major axis, the k-th stage to run covers the places from
    `top + k·top_slope` up to `bottom + k·bottom_slope`.
    """
    major, tile = tiling
    top, top_slope, bottom, bottom_slope = band
    across, deepest = size[1 - major], len(scalars) * len(stages)
    lean = 0
    for stage in range(len(stages)):  # with NumPy's sum, loading this from the cache imports SciPy
        lean += len(scalars) * stages[stage, 2 - major]
    mode = swap_float_mode(-1, _FLUSH_DENORMALS)
    for corner in range(0, across + lean, tile):
        for front in range(top + min(top_slope, 0) * deepest, bottom + 2 * deepest):
            place, first, depth = front, corner, 0
            for step in range(len(scalars)):
                tables = (planes, scalars[step], results[step])
                for stage in range(len(stages)):
                    place -= stages[stage, 1 + major]
                    first -= stages[stage, 2 - major]
                    if top + depth * top_slope <= place < bottom + depth * bottom_slope:
                        for other in range(max(first, 0), min(first + tile, across)):
                            where = (other, place) if major else (place, other)
                            run_row(stages[stage, 0], tables, (*where, *size))
                    depth += 1
    swap_float_mode(0, mode)

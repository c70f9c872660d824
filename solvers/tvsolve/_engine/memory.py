"""Lays arrays out in memory so that their rows do not evict one another from the cache."""

from __future__ import annotations

import itertools
import math

import numpy as np

_LINE = 64  # bytes in a cache line
_SETS = 64  # lines in one way of the first cache, after which addresses share a set
# Both are prime to the number of sets. Planes a power of two apart made `rof` 3 times slower.
_LINES_BETWEEN_PLANES = 5
_LINES_BETWEEN_ARRAYS = 11
_arrays = itertools.count()


def allocate(lead: tuple[int, ...], space: tuple[int, ...], dtype: str) -> np.ndarray:
    """An empty array whose planes start on cache lines, and do not share cache sets."""
    item, shape, plane = np.dtype(dtype).itemsize, (*lead, *space), space[-2:]
    outer = shape[: len(shape) - len(plane)]
    plane_bytes = (math.ceil(math.prod(plane) * item / _LINE) + _LINES_BETWEEN_PLANES) * _LINE
    shift = next(_arrays) * _LINES_BETWEEN_ARRAYS % _SETS * _LINE
    buffer = np.empty(math.prod(outer) * plane_bytes + shift + _LINE, np.uint8)
    strides = [plane_bytes * math.prod(outer[k + 1 :]) for k in range(len(outer))]
    strides += [item * math.prod(plane[k + 1 :]) for k in range(len(plane))]
    return np.ndarray(shape, dtype, buffer, -buffer.ctypes.data % _LINE + shift, strides)

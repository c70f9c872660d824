"""Walks an array of NumPy's or Dask's a block at a time, so that no writer holds a whole stack."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from tvsweep._core.regions import Bands, block_shape, regions
from tvsweep._io.stack import Packing


class _Writable(Protocol):
    def write(self, data: bytes, /) -> object: ...


def computed(values: Any) -> np.ndarray:
    return values.compute(scheduler="synchronous") if hasattr(values, "dask") else values


def blocks(values: np.ndarray, whole_axes: int = 0) -> Bands:
    """Yield the values in C order. The last `whole_axes` axes are never cut."""
    outer = values.ndim - whole_axes
    sides = block_shape(values.shape, (1,) * outer + values.shape[outer:])
    return ((region, computed(values[region])) for region in regions(values.shape, sides))


def planes(values: np.ndarray, ndim: int = 2) -> Iterator[np.ndarray]:
    """Yield each array of the last `ndim` axes."""
    for _, block in blocks(values, ndim):
        yield from block.reshape(-1, *values.shape[-ndim:])


def write_raw(file: _Writable, values: np.ndarray, dtype: np.dtype) -> None:
    """Append the values to an open file, in C order."""
    for _, block in blocks(values):
        file.write(block.astype(dtype, copy=False).tobytes())


def fill(stored: Callable[[], Any], values: np.ndarray, packing: Packing | None = None) -> None:
    """Put values into a file's array. With a `packing`, the old ones stay where these are NaN.

    `stored` opens the array for each block, since the pages of a mapped file count as memory.
    """
    for region, block in blocks(values):
        array = stored()
        array[region] = packing.pack(block, np.asarray(array[region])) if packing else block

"""Block averaging and linear upsampling, for maps that vary slowly."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def cell_means(values: np.ndarray, sides: Sequence[int]) -> np.ndarray:
    """The mean of each cell with these sides, over the last axes. A last cell may be smaller."""
    for axis, side in enumerate(sides, values.ndim - len(sides)):
        if side > 1:
            lines = np.moveaxis(values, axis, 0)
            whole = len(lines) // side * side
            sums = sum((lines[k:whole:side] for k in range(1, side)), lines[:whole:side])
            means = sums / np.float32(side)
            if whole < len(lines):
                means = np.concatenate([means, lines[whole:].mean(axis=0, keepdims=True)])
            values = np.moveaxis(means, 0, axis)
    return values


def interpolated(
    values: np.ndarray, size: Sequence[int], steps: Sequence[float], *, centred: bool = True
) -> np.ndarray:
    """Linear interpolation to `size`, over the last axes, of values that lie `steps` pixels apart.

    They stand for cells if `centred`, and otherwise the first one lies on the first pixel.
    """
    first = values.ndim - len(size)
    for axis, n, step in reversed(list(zip(range(first, values.ndim), size, steps, strict=True))):
        last = values.shape[axis] - 1
        places = (np.arange(n) + 0.5) / step - 0.5 if centred else np.arange(n) / step
        places = places.clip(0, last)
        before = places.astype(int)
        share = (places - before).astype(np.float32).reshape(-1, *[1] * (values.ndim - axis - 1))
        slopes = np.diff(values, axis=axis, append=values.take([last], axis))
        values = values.take(before, axis) + share * slopes.take(before, axis)
    return values

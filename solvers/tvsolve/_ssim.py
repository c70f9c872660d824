"""The structural similarity of Wang, Bovik, Sheikh and Simoncelli, over windows of 7 a side."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tvsolve._operators.loops import loop

_WINDOW = 7
REACH = _WINDOW - 1  # of a window, beyond its first pixel
_MEAN_FLOOR, _VARIANCE_FLOOR = 0.01**2, 0.03**2  # for a full scale of 1


@loop
def _add_row(columns: np.ndarray, a: np.ndarray, b: np.ndarray, sign: float) -> None:
    first, second, squares, products = columns[0], columns[1], columns[2], columns[3]
    for j in range(len(a)):
        x, y = np.float64(a[j]), np.float64(b[j])
        first[j] += sign * x
        squares[j] += sign * (x * x + y * y)
    for j in range(len(a)):
        x, y = np.float64(a[j]), np.float64(b[j])
        second[j] += sign * y
        products[j] += sign * x * y


@loop
def _sum_over_windows(a: np.ndarray, b: np.ndarray, rows: int, counted: np.ndarray) -> float:
    """Windows span all the slices, and so many rows. Each row of `counted` weighs a row of them."""
    depth, height, width = a.shape
    columns = np.zeros((4, width))  # running sums over the window's slices and rows
    first, second, squares, products = columns[0], columns[1], columns[2], columns[3]
    area = depth * rows * _WINDOW
    squared, unbiased = 1 / area**2, 1 / (area - 1)
    result = 0.0
    for i in range(height):
        for z in range(depth):
            _add_row(columns, a[z, i], b[z, i], 1.0)
        top = i - rows + 1
        if top < 0:
            continue
        weights = counted[top % len(counted)]
        for j in range(width - _WINDOW + 1):
            x = y = xx = xy = 0.0
            for k in range(_WINDOW):
                x, y = x + first[j + k], y + second[j + k]
                xx, xy = xx + squares[j + k], xy + products[j + k]
            cross, own = x * y * squared, (x * x + y * y) * squared
            covariance, variances = (xy - area * cross) * unbiased, (xx - area * own) * unbiased
            similarity = (2 * cross + _MEAN_FLOOR) * (2 * covariance + _VARIANCE_FLOOR)
            result += (
                weights[j] * similarity / ((own + _MEAN_FLOOR) * (variances + _VARIANCE_FLOOR))
            )
        for z in range(depth):
            _add_row(columns, a[z, top], b[z, top], -1.0)
    return result


def ssim_sums(
    a: np.ndarray, b: np.ndarray, missing: np.ndarray | None, depth: int | None = None
) -> tuple[float, int]:
    """The sum over the windows and channels of two (C, *space) images, and their number.

    Windows that hold a missing pixel are left out. A volume of under 7 slices is taken by slices;
    `depth` is its number of slices, if the images are only a part of it.
    """
    rows, lift = 1 if a.ndim == 2 else _WINDOW, (None,) * (4 - a.ndim)
    a, b = np.ascontiguousarray(a)[:, *lift], np.ascontiguousarray(b)[:, *lift]
    window = (_WINDOW if (depth or a.shape[1]) >= _WINDOW else 1, rows, _WINDOW)
    places = [n - side + 1 for n, side in zip(a.shape[1:], window, strict=True)]
    if min(places) < 1:
        return 0.0, 0
    counted, count = np.ones((places[0], 1, places[2]), np.float32), math.prod(places)
    if missing is not None:
        touched: Any = missing[lift]
        for axis, side in enumerate(window):
            touched = sliding_window_view(touched, side, axis).any(axis=-1)
        counted, count = np.ascontiguousarray(~touched, np.float32), int((~touched).sum())
    sums = (
        _sum_over_windows(x[z : z + window[0]], y[z : z + window[0]], rows, counted[z])
        for x, y in zip(a, b, strict=True)
        for z in range(places[0])
    )
    return sum(sums), len(a) * count

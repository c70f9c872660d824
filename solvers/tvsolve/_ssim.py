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


# Each loop is a function of its own, with few arrays: joined, LLVM does not vectorise them.


@loop
def _slide(
    columns: np.ndarray, a: np.ndarray, b: np.ndarray, old_a: np.ndarray, old_b: np.ndarray
) -> None:
    """Add a row of each image to the sums down the columns, and take an old one away."""
    first, second, squares, products = columns[0], columns[1], columns[2], columns[3]
    for j in range(len(a)):
        x, y = np.float64(a[j]), np.float64(b[j])
        old_x, old_y = np.float64(old_a[j]), np.float64(old_b[j])
        first[j] += x - old_x
        second[j] += y - old_y
        squares[j] += (x * x + y * y) - (old_x * old_x + old_y * old_y)
        products[j] += x * y - old_x * old_y


@loop
def _sum_along(row: np.ndarray, sums: np.ndarray) -> None:
    for j in range(len(sums)):
        total = 0.0
        for k in range(_WINDOW):
            total += row[j + k]
        sums[j] = total


@loop
def _similarity(sums: np.ndarray, area: int, weights: np.ndarray) -> float:
    """Sum SSIM over a row of windows. The floors are scaled, so that the sums need not be."""
    first, second, squares, products = sums[0], sums[1], sums[2], sums[3]
    mean_floor, variance_floor = _MEAN_FLOOR * area**2, _VARIANCE_FLOOR * area * (area - 1)
    result = 0.0
    for j in range(len(weights)):
        cross, own = 2 * first[j] * second[j], first[j] ** 2 + second[j] ** 2
        above = (cross + mean_floor) * (2 * area * products[j] - cross + variance_floor)
        below = (own + mean_floor) * (area * squares[j] - own + variance_floor)
        result += weights[j] * above / below
    return result


@loop
def _sum_over_windows(a: np.ndarray, b: np.ndarray, rows: int, counted: np.ndarray) -> float:
    """Sum SSIM over windows of all slices and `rows` rows, weighted by the rows of `counted`."""
    depth, height, width = a.shape
    columns, sums = np.zeros((4, width)), np.zeros((4, width - REACH))
    result = 0.0
    for i in range(height):
        for z in range(depth):
            if i < rows:
                _slide(columns, a[z, i], b[z, i], np.zeros_like(a[z, i]), np.zeros_like(b[z, i]))
            else:
                _slide(columns, a[z, i], b[z, i], a[z, i - rows], b[z, i - rows])
        top = i - rows + 1
        if top >= 0:
            for k in range(len(sums)):
                _sum_along(columns[k], sums[k])
            result += _similarity(sums, depth * rows * _WINDOW, counted[top % len(counted)])
    return result


def ssim_sums(
    a: np.ndarray, b: np.ndarray, missing: np.ndarray | None, depth: int | None = None
) -> tuple[float, int]:
    """Sum SSIM over the windows and channels of two (C, *space) images, and count the terms.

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

"""The structural similarity of Wang, Bovik, Sheikh and Simoncelli, over 7 × 7 windows."""

from __future__ import annotations

import math

import numpy as np

from tvsolve._operators.loops import loop

_WINDOW = 7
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
def _sum_over_windows(a: np.ndarray, b: np.ndarray) -> float:
    height, width = a.shape
    columns = np.zeros((4, width))  # running sums over the window's rows
    first, second, squares, products = columns[0], columns[1], columns[2], columns[3]
    area = _WINDOW**2
    result = 0.0
    for i in range(height):
        _add_row(columns, a[i], b[i], 1.0)
        if i < _WINDOW - 1:
            continue
        for j in range(width - _WINDOW + 1):
            x = y = xx = xy = 0.0
            for k in range(_WINDOW):
                x, y = x + first[j + k], y + second[j + k]
                xx, xy = xx + squares[j + k], xy + products[j + k]
            cross, own = x * y * (1 / area**2), (x * x + y * y) * (1 / area**2)
            covariance = (xy - area * cross) * (1 / (area - 1))
            variances = (xx - area * own) * (1 / (area - 1))
            result += ((2 * cross + _MEAN_FLOOR) * (2 * covariance + _VARIANCE_FLOOR)) / (
                (own + _MEAN_FLOOR) * (variances + _VARIANCE_FLOOR)
            )
        _add_row(columns, a[i - _WINDOW + 1], b[i - _WINDOW + 1], -1.0)
    return result


def ssim(a: np.ndarray, b: np.ndarray) -> float:
    """The mean over the channels of two (C, H, W) images; NaN where no window fits."""
    channels, height, width = a.shape
    if min(height, width) < _WINDOW:
        return math.nan
    pairs = zip(map(np.ascontiguousarray, a), map(np.ascontiguousarray, b), strict=True)
    windows = channels * (height - _WINDOW + 1) * (width - _WINDOW + 1)
    return sum(_sum_over_windows(*pair) for pair in pairs) / windows

"""Estimates an image's scale and offset from its values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tvsolve._arrays import Array, as_float, to_host

_TAIL = 0.005  # the share of values at each end that may be hot or dead pixels
_MOST_SAMPLES = 2**18  # enough for those quantiles, and quick on any image
_PHOTOGRAPH = 0.8  # the robust range of a typical photograph whose full scale is 1
# From a dull photograph to one under heavy noise: the default grids cover these.
_ORDINARY = (0.1, 2.5)
# A patch of sky or wall in a photograph has less contrast than that, but is not dark.
_PATCH_CONTRAST, _PATCH_BRIGHTNESS = 0.03, 0.2
_LEVELS = 255
_BELOW_BLACK = 0.1  # of the scale: how far noise of 0.05 takes the robust range


def sample_step(size: int) -> int:
    """The stride at which an image of `size` values is sampled."""
    return math.ceil(max(size, 1) / _MOST_SAMPLES) | 1


def _sample(f: Array) -> np.ndarray:
    values = to_host(as_float(f, "f"))
    values = values.flat[:: sample_step(values.size)]
    return values[np.isfinite(values)].astype(float)


def robust_range(f: Array) -> tuple[float, float]:
    """The least and the greatest value, leaving out hot, dead and missing pixels."""
    values = _sample(f)
    if not values.size:
        return 0.0, 0.0
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL]).tolist()
    if low == high:  # a few objects on an even ground
        return float(values.min()), float(values.max())
    return low, high


def _winsorised(planes: np.ndarray) -> tuple[np.ndarray, float]:
    """Subtract the offset, which would cost precision, and clip hot and dead pixels.

    The result is in a unit, also returned, in which its squares stay within float32.
    """
    low, high = robust_range(planes)
    unit = 2.0 ** math.frexp(high - low)[1]
    return (planes - low).clip(low - high, 2 * (high - low)) / unit, unit


def contrast(planes: np.ndarray) -> float:
    """The standard deviation of a (C, *space) image about each channel's mean."""
    values, unit = _winsorised(planes)
    return unit * math.sqrt(np.nanvar(values.reshape(len(planes), -1), 1, float).mean())


def detail(planes: np.ndarray, sigma: float | Sequence[float]) -> float:
    """The strength of the texture of a (C, *space) image, in the image's units.

    It is the root mean square of what a Gaussian blur of `sigma` pixels takes away, as a length
    over all the channels. Missing pixels are left out.
    """
    from scipy.ndimage import gaussian_filter

    known = ~np.isnan(planes).any(axis=0)
    cover = 1.0 if known.all() else gaussian_filter(known.astype(np.float32), sigma)[known]
    energy, (values, unit) = 0.0, _winsorised(planes)
    for plane in np.nan_to_num(values) * known:
        energy += np.square(plane[known] - gaussian_filter(plane, sigma)[known] / cover).mean()
    return unit * math.sqrt(energy)


def _is_ordinary(values: np.ndarray, low: float, high: float) -> bool:
    if _ORDINARY[0] <= high - low <= _ORDINARY[1]:
        return True
    if low < 0 or high > 1:
        return False
    if high - low >= _PATCH_CONTRAST and high >= _PATCH_BRIGHTNESS:
        return True
    # However dim an 8-bit image is, it has nothing finer than the grids start at.
    levels = values * _LEVELS
    return bool(np.ptp(levels) > 0.5 and np.abs(levels - levels.round()).max() < 1e-3)


class Units(NamedTuple):
    """An image's units: `(f - offset) / scale` has the contrast of a photograph on [0, 1].

    Default grids, and default parameters that carry units, follow them.
    """

    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, f: Array, channel_axis: int | None = None, axes: str | None = None) -> Units:
        """Measure an image. One of ordinary contrast gives exactly `Units()`.

        The contrast is the range of the values without their extremes, so that a few hot pixels
        do not set it. Missing pixels are left out.
        """
        values = _sample(f)
        low, high = robust_range(values)
        if low == high:
            return cls()
        scale = 1.0 if _is_ordinary(values, low, high) else (high - low) / _PHOTOGRAPH
        # Zero is taken for black where it can be: noise reaches a little below it.
        darkest = -scale if scale == 1 else -_BELOW_BLACK * scale
        return cls(float(f"{scale:.3g}"), 0.0 if darkest <= low <= scale else low)

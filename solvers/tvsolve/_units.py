"""The units of an image, as far as its values tell them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tvsolve._arrays import Array, as_float, to_host

_TAIL = 0.005  # the share of values at each end that may be hot or dead pixels
_MOST_SAMPLES = 2**18  # enough for those quantiles, and quick on any image
_PHOTOGRAPH = 0.8  # the robust range of a typical photograph whose full scale is 1
# From a dim microscope frame to a photograph under heavy noise: the default grids cover these.
_ORDINARY = (0.1, 2.5)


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
        values = to_host(as_float(f, "f")).ravel()
        values = values[:: math.ceil(values.size / _MOST_SAMPLES) | 1]
        values = values[np.isfinite(values)].astype(float)
        if not values.size:
            return cls()
        low, high = np.quantile(values, [_TAIL, 1 - _TAIL]).tolist()
        if low == high:  # a few objects on an even ground
            low, high = float(values.min()), float(values.max())
        contrast = high - low
        if not contrast:
            return cls()
        scale = 1.0 if _ORDINARY[0] <= contrast <= _ORDINARY[1] else contrast / _PHOTOGRAPH
        return cls(float(f"{scale:.3g}"), 0.0 if -0.5 * scale <= low <= scale else low)

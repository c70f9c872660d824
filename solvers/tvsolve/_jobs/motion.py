"""Finds where a movie changes by more than its noise, so that no other frame is used there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvsolve._jobs.normalised import Normalised
from tvsolve._operators.convolution import blurred_plane

_WIDTHS = (1.0, 2.0, 4.0)  # pixels, of the blurs under which small and faint changes show
_DEVIATIONS = 4.2  # noise passes this at one pixel in 40,000
_MARGIN = 3  # pixels around a change, which are taken to change too


class Motion(NamedTuple):
    """The moving pixels of a movie, and for every pixel the nearest time at which it is still."""

    moving: np.ndarray
    still_times: np.ndarray
    axis: int

    def stilled(self, planes: np.ndarray) -> np.ndarray:
        """A (C, *space) movie without what moves, which could otherwise leak into other frames."""
        return np.take_along_axis(planes, self.still_times[None], 1 + self.axis)


def find_motion(image: Normalised, f: np.ndarray, noise: np.ndarray) -> Motion:
    """The motion of a (C, *space) movie `f`, given a sample of noise like its own."""
    from scipy import ndimage

    axis, weights = image.frame.spatial.index("t"), image.frame_weights()
    count = f.shape[1 + axis]
    times = np.arange(count).reshape([-1 if k == axis else 1 for k in range(f.ndim - 1)])
    changed = np.zeros(f.shape[1:], bool)
    for plane, sample in zip(f, noise, strict=True):
        for width in _WIDTHS if count > 1 else ():
            change, chance = (
                blurred_plane(np.diff(each, axis=axis), width, weights) for each in (plane, sample)
            )
            level = blurred_plane(np.diff(sample, axis=axis) ** 2, 2 * width, weights)
            level *= np.mean(chance**2) / (level.mean() or 1)
            flags = change**2 > _DEVIATIONS**2 * level
            for ends in ((0, 1), (1, 0)):
                changed |= np.pad(flags, [ends if k == axis else (0, 0) for k in range(flags.ndim)])
    moving = ndimage.maximum_filter(changed, [2 * round(_MARGIN * w) + 1 for w in weights])
    before = np.maximum.accumulate(np.where(moving, -2 * count, times), axis)
    after = np.flip(
        np.minimum.accumulate(np.flip(np.where(moving, 3 * count, times), axis), axis), axis
    )
    nearest = np.where(times - before <= after - times, before, after)
    return Motion(moving, np.where((nearest >= 0) & (nearest < count), nearest, times), axis)

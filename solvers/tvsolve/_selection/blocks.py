"""Block DCTs of an image, for estimating its noise."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

_SIDE = 8  # long enough to resolve a spectrum, short enough to fit between the edges of an image
_SIDE_OF_A_SIGNAL = 16  # with one axis, 8 would leave only four coefficients to measure
_DEPTH = 4  # along the shortest axis of a volume, where few cubes of 8 would miss every edge
_MOST_VALUES = 2_000_000  # for each channel: 30,000 blocks of a picture
_PLATEAU = 16  # so many equal neighbours do not occur in noise of one grey level or more
_CLIPPED_SHARE = 0.05  # of a block's pixels: with more at an extreme, its variance is 10% low
_COUNT_SPREAD = 2.0  # Poisson counts of which that share are 0 have a deviation of 1.7 at most
_LEAST_SHARE = 0.05  # of the blocks: a filter that leaves fewer is not applied
_FEWEST_WHOLE = 16  # blocks' worth of pixels, below which missing pixels are closed up instead


def plateaus(plane: np.ndarray) -> np.ndarray:
    """The mask of a channel's exactly constant areas, such as padding and saturation."""
    from scipy import ndimage

    long_axes = [axis for axis, length in enumerate(plane.shape) if length > 1][-2:]
    side = round(_PLATEAU ** (1 / max(len(long_axes), 1))) | 1
    size = [side if axis in long_axes else 1 for axis in range(plane.ndim)]
    known = ~np.isnan(plane)
    if long_axes and side <= plane.shape[long_axes[-1]] and known.all():
        same = np.moveaxis(np.diff(plane, axis=long_axes[-1]) == 0, long_axes[-1], 0)
        if not (same[1:] & same[:-1]).any():  # no three in a row: far quicker than the filters
            return np.zeros(plane.shape, bool)
    highest = ndimage.maximum_filter(np.where(known, plane, -np.inf), size)
    lowest = ndimage.minimum_filter(np.where(known, plane, np.inf), size)
    # Among scattered missing pixels, a few known ones may be equal by chance.
    crowded = ndimage.uniform_filter(known.astype(np.float32), size) > 1 / 3
    return ndimage.maximum_filter((highest == lowest) & crowded, size)


@dataclass(frozen=True)
class Blocks:
    """Overlapping blocks of one channel.

    Attributes
    ----------
    places
        The number of each block, which is the same in every channel.
    levels
        The mean of each block.
    coefficients
        The orthonormal DCT of each block less its mean, as (blocks, *block shape).
    overlap
        How many of the blocks hold a typical pixel.
    """

    places: np.ndarray
    levels: np.ndarray
    coefficients: np.ndarray
    overlap: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.coefficients.shape[1:]

    @property
    def independent(self) -> float:
        """The effective number of independent blocks, allowing for their overlap."""
        return len(self.levels) / self.overlap

    def by_level(self, count: int) -> list[np.ndarray]:
        """The indices of `count` equal groups of blocks, from the darkest to the brightest."""
        return np.array_split(np.argsort(self.levels, kind="stable"), count)


def _block_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    side = _SIDE if sum(length > 1 for length in shape) > 1 else _SIDE_OF_A_SIGNAL
    sides = [min(side, length) for length in shape]
    if len(shape) == 3:
        thinnest = int(np.argmin(shape))
        sides[thinnest] = min(sides[thinnest], _DEPTH)
    return tuple(sides)


def _cut(plane: np.ndarray) -> tuple[np.ndarray, float]:
    """Extract evenly spaced blocks, and return them with their overlap factor."""
    shape = _block_shape(plane.shape)
    windows = np.lib.stride_tricks.sliding_window_view(plane, shape)
    stride = 1
    while (spread := windows[(slice(None, None, stride),) * plane.ndim]).size > _MOST_VALUES:
        stride += 1
    return spread.reshape(-1, *shape), max(spread.size / plane.size, 1.0)


def _share(flags: np.ndarray) -> np.ndarray:
    return flags.reshape(len(flags), -1).mean(axis=1)


def _clipped(values: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """Flag the blocks that are clipped at a plane's minimum, unlike small counts at 0."""
    least = np.nanmin(plane)
    step = plane.min(where=plane > least, initial=np.inf) - least
    spread = values.reshape(len(values), -1).std(axis=1)
    return (_share(values == least) > _CLIPPED_SHARE) & (spread > _COUNT_SPREAD * step)


def noisy_blocks(plane: np.ndarray) -> Blocks | None:
    """The blocks usable for estimating noise: not missing, padded, saturated or clipped.

    None if there are none, so that the channel has no noise.
    """
    from scipy.fft import dctn

    values, overlap = _cut(plane)
    whole = _share(np.isnan(values)) == 0
    if not whole.all() and whole.sum() < max(_FEWEST_WHOLE * overlap, _LEAST_SHARE * len(whole)):
        known = plane[~np.isnan(plane)]
        return noisy_blocks(known) if known.size else None
    kept = whole & (_share(_cut(plateaus(plane))[0]) == 0)
    if not kept.any() or values[0].size == 1:
        return None
    unclipped = kept & ~_clipped(values, plane) & ~_clipped(-values, -plane)
    if unclipped.sum() >= _LEAST_SHARE * kept.sum():
        kept = unclipped
    values = values[kept].astype(float)
    axes = tuple(range(1, values.ndim))
    levels = values.mean(axis=axes, keepdims=True)
    coefficients = dctn(values - levels, axes=axes, norm="ortho")
    return Blocks(np.flatnonzero(kept), levels.ravel(), coefficients, overlap)


def quietest(groups: list[np.ndarray], activity: np.ndarray, share: float) -> list[np.ndarray]:
    """The `share` of each group of blocks that has the least activity."""
    return [
        group[np.argsort(activity[group], kind="stable")[: math.ceil(share * len(group))]]
        for group in groups
    ]

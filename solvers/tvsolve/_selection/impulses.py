"""Detects salt-and-pepper noise, and removes it to give a reference image."""

from __future__ import annotations

import itertools

import numpy as np

_WINDOW = 7  # pixels a side: an extreme value that fills most of it belongs to the picture
_LINE, _FULL_LINE = 15, 0.75  # likewise for this share of so many pixels in a row, as in a border
_FAR = 0.1  # of the range of values: an impulse is at least this far from its neighbours
_SHARES = (0.002, 0.6)  # fewer impulses hardly move the best λ, and more leave too little picture
_STANDS_OUT = 5.0  # times a typical pixel's distance from its neighbours; clipped noise gives 2-3
_CLUSTERED = 0.1  # a neighbour of an impulse is one too with at most this much more than chance
_ROUNDS = 4  # of filling in from the neighbours, which closes holes 8 pixels wide
_MOST_SAMPLES = 100_000


def _neighbours(plane: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The values around each of the flat indices `places`, as (directions, places)."""
    padded = np.pad(plane, 1, constant_values=np.nan)
    centres = np.array(np.unravel_index(places, plane.shape)) + 1
    steps = (step for step in itertools.product((-1, 0, 1), repeat=plane.ndim) if any(step))
    return np.stack([padded[tuple(centres + np.array(step)[:, None])] for step in steps])


def _local_medians(plane: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The median of the known neighbours, which is NaN where there are none."""
    ordered = np.sort(_neighbours(plane, places), axis=0)
    count = np.isfinite(ordered).sum(axis=0)
    middle = np.stack([np.maximum(count - 1, 0) // 2, count // 2])
    return np.take_along_axis(ordered, middle, axis=0).mean(axis=0)


def _scattered(flags: np.ndarray) -> np.ndarray:
    """The flagged pixels that are part of neither an area nor a line along an axis."""
    from scipy.ndimage import uniform_filter, uniform_filter1d

    density = flags.astype(np.float32)
    scattered = flags & (uniform_filter(density, _WINDOW) < 0.5)
    for axis in np.flatnonzero(np.array(flags.shape) >= _LINE):
        scattered &= uniform_filter1d(density, _LINE, axis, mode="wrap") < _FULL_LINE
    return scattered


def _candidates(plane: np.ndarray) -> np.ndarray:
    return _scattered(plane == np.nanmin(plane)) | _scattered(plane == np.nanmax(plane))


def _filled(plane: np.ndarray, holes: np.ndarray) -> np.ndarray:
    filled = np.where(holes, np.nan, plane)
    for _ in range(_ROUNDS):
        places = np.flatnonzero(holes & np.isnan(filled))
        filled.flat[places] = _local_medians(filled, places)
    return np.where(np.isnan(filled), plane, filled)


def _are_impulses(plane: np.ndarray, filtered: np.ndarray, candidates: np.ndarray) -> bool:
    """Whether the candidates are randomly placed outliers, unlike texture and clipping."""
    distance = np.abs(plane - filtered)
    low, high = np.nanmin(plane), np.nanmax(plane)
    margin = _FAR * (high - low)
    far = distance > margin
    share = far.sum() / np.isfinite(plane).sum()
    others = np.flatnonzero(~candidates & np.isfinite(plane))
    if not (_SHARES[0] <= share <= _SHARES[1] and others.size):
        return False
    stride = others.size // _MOST_SAMPLES + 1
    others = others[::stride]
    usual = np.nan_to_num(np.abs(plane.flat[others] - _local_medians(filtered, others)))
    # The crests of a texture reach the extremes too, but more of them stop just short.
    values = plane.flat[others]
    crests = (usual > margin) & ((values < low + margin) | (values > high - margin))
    beside = _neighbours(far.astype(np.float32), np.flatnonzero(far)[:_MOST_SAMPLES]) == 1
    return bool(
        np.median(distance[far]) > _STANDS_OUT * np.median(usual)
        and stride * crests.sum() < far.sum()
        and beside.mean(axis=1).max() <= 2 * share + _CLUSTERED
    )


def without_impulses(planes: np.ndarray) -> np.ndarray | None:
    """A (C, *space) image with each impulse replaced by the median of its sound neighbours.

    None if most of its channels have no salt-and-pepper noise.
    """
    filtered, votes = planes.copy(), 0
    for plane, out in zip(planes, filtered, strict=True):
        candidates = _candidates(plane)
        if _SHARES[0] <= candidates.sum() / np.isfinite(plane).sum():
            out[...] = _filled(plane, candidates)
            votes += _are_impulses(plane, out, candidates)
    return filtered if 2 * votes > len(planes) else None

"""Finds the angle of stripes, in degrees from x toward y."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

_LEAST_SIDE = 8  # pixels: a shorter line cannot be told from a detail
_SEARCHED_SIDE = 768  # pixels of the middle of a picture, whose spectrum is searched
# The score of stripes stands out from those of other angles by so many of their deviations, and by
# twice as many or else by this much. A photograph's own straight lines reach 11 and 0.5.
_SIGNIFICANT, _CLEAR_EXCESS = 6.0, 0.6
_DOMINANT = 0.5  # of the fine detail: such stripes count even if a picture is too small for scores
_GIVEN_WITHIN = 1.0  # degrees, within which a given angle is refined
_LEAST_DRIFT = 0.35  # pixels over their length: stripes with less follow the rows or the columns
_BINS = 3  # in each pixel across the stripes


def slope_of(angle: float) -> tuple[bool, float]:
    """Whether to transpose a picture so that its stripes run down it, and then their x over y."""
    is_flat = abs((angle + 90) % 180 - 90) < 45
    return is_flat, round(math.tan(math.radians(angle if is_flat else 90 - angle)), 12)


def places_across(rows: np.ndarray, shape: tuple[int, ...], slope: float) -> np.ndarray:
    """The place of each pixel of some rows across stripes of this slope, in pixels from 0."""
    return np.arange(shape[1]) - slope * rows[:, None] + math.ceil(max(slope, 0) * shape[0])


def _fine_detail(picture: np.ndarray) -> np.ndarray:
    """The finest detail at an even contrast, so that edges count for no more than faint lines."""
    from scipy.ndimage import gaussian_filter

    detail = picture - gaussian_filter(picture, 2)
    level = gaussian_filter(np.abs(detail), 4)
    return np.tanh(detail / (2 * level + 1e-3 * level.mean() + 1e-5))


def _coherence(detail: np.ndarray, slope: float) -> float:
    """The energy of the means along lines of this slope."""
    from scipy.ndimage import gaussian_filter1d

    places = _BINS * places_across(np.arange(len(detail)), detail.shape, slope).ravel()
    before = places.astype(int)
    share, size = places - before, before.max() + 2

    def binned(values: np.ndarray | float) -> np.ndarray:
        sums = np.bincount(before, values * (1 - share), size)
        return gaussian_filter1d(sums + np.bincount(before + 1, values * share, size), 1.0)

    return float(np.sum(binned(detail.ravel()) ** 2 / (binned(1.0) + 1)))


def _scores(detail: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """How far the power stands out on the line through 0 at right angles to each angle."""
    from scipy import fft, ndimage

    side = max(detail.shape)
    power = fft.fftshift(np.abs(fft.fft2(detail, (2 * side, 2 * side))) ** 2)
    usual = ndimage.uniform_filter(power, side // 8 | 9, mode="wrap")
    relative = np.log1p(power / (np.abs(usual) + 1e-6 * power.mean() + 1e-30))
    ways = np.array([np.cos(np.radians(angles)), -np.sin(np.radians(angles))])
    places = side + ways[..., None] * np.arange(side // 16, side, 2)
    return ndimage.map_coordinates(relative, places, order=1).mean(axis=1)


def _refined(details: Sequence[np.ndarray], angle: float, side: int) -> tuple[float, float]:
    """The most coherent angle close to this one, and the share of the detail that runs along it."""
    from scipy.optimize import minimize_scalar

    is_flat, slope = slope_of(angle)
    upright = [each.T if is_flat else each for each in details]
    reach = 2 / min(side, len(upright[0]))
    best = minimize_scalar(
        lambda tried: -sum(_coherence(each, tried) for each in upright),
        bounds=(slope - reach, slope + reach),
        options={"xatol": reach / 100},
    )
    slope, energy = best.x, sum(float(np.sum(each**2)) for each in details)
    turn = math.degrees(math.atan(slope)) if abs(slope) * len(upright[0]) > _LEAST_DRIFT else 0.0
    return (turn if is_flat else 90 - turn) % 180, -best.fun / (energy or 1)


def find_angle(pictures: Sequence[np.ndarray], near: float | None) -> float | None:
    """The angle of the stripes that pictures share, or `near` if none stand out around it."""
    if min(shape := pictures[0].shape) < _LEAST_SIDE:
        return near
    details = [_fine_detail(picture) for picture in pictures]
    side = min(max(shape), _SEARCHED_SIDE)
    middle = tuple(slice(max(n - side, 0) // 2, (n + side) // 2) for n in shape)
    angles = np.arange(4 * side) * 45 / side
    scores = np.mean([_scores(each[middle], angles) for each in details], axis=0)
    excess = scores - np.median(scores)
    least = _SIGNIFICANT * 1.48 * float(np.median(np.abs(excess)))
    if near is not None:
        excess[np.abs((angles - near + 90) % 180 - 90) > _GIVEN_WITHIN + 45 / side] = -np.inf
    angle, share = _refined(details, float(angles[excess.argmax()]), side)
    is_clear = excess.max() > max(least, min(2 * least, _CLEAR_EXCESS))
    return angle if is_clear or (near is None and share > _DOMINANT) else near

"""Gives small bright spots back the light that denoising took from them.

Total variation finds where a spot is, and lowers it. As in CLEAR, the level sets that were found
are kept, and their values are fitted to the data again: here by least squares, as a polynomial in
the height, which gives each spot the data's integral.

References
----------
Deledalle, Papadakis, Salmon and Vaiter (2017), "CLEAR: covariant least-square refitting with
applications to image restoration".
"""

from __future__ import annotations

import math

import numpy as np

from tvsolve._jobs.normalised import Normalised
from tvsolve._operators.convolution import blurred_plane

_WIDEST = 17  # pixels across a spot: a wider one loses next to nothing
_SMOOTHING = 1.5  # pixels; a sharper outline follows the noise, and adds 5% to a dim spot
_EDGE, _LEAST_HEIGHT = 0.35, 0.8  # of a spot, above its background, in deviations of the noise
_MARGIN = 2  # pixels around the outline, which hold its faint skirt
_MOST_UNEVEN = 0.12  # of the height: a rougher background makes it part of a texture or an edge
_TERMS = 3  # of the polynomial: its constant keeps the integral, and its square undoes a widening
_RIDGE = 1e-3  # for a spot with too few distinct heights to fit that


def refit_spots(image: Normalised, u: np.ndarray, deviation: np.ndarray) -> tuple[np.ndarray, int]:
    """One channel's estimate with its spots refitted, and their number. Frames are taken alone."""
    from scipy import ndimage

    weights = image.frame_weights()

    def box(radius: float) -> list[int]:
        return [2 * math.ceil(radius * weight) + 1 for weight in weights]

    smooth = blurred_plane(u, _SMOOTHING, weights)
    height = smooth - ndimage.grey_opening(smooth, box(_WIDEST // 2))
    touching = np.zeros((3,) * u.ndim, bool)
    touching[tuple(slice(None) if weight else 1 for weight in weights)] = True
    cores, count = ndimage.label(height > _EDGE * deviation, touching)
    if not count:
        return u, 0
    zones = np.where(cores, cores, ndimage.maximum_filter(cores, box(_MARGIN)))
    rings = np.where(zones, 0, ndimage.maximum_filter(zones, box(1)))

    def sums(labels: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        inside = labels > 0
        return np.bincount(labels[inside], None if values is None else values[inside], count + 1)

    peaks = np.zeros(count + 1, height.dtype)
    np.maximum.at(peaks, cores[cores > 0], height[cores > 0])
    around, level = np.maximum(sums(rings), 1), smooth.astype(float)
    unevenness = sums(rings, level**2) / around - (sums(rings, level) / around) ** 2
    is_spot = (
        (peaks * sums(cores) > _LEAST_HEIGHT * sums(cores, deviation))
        & (unevenness < (_MOST_UNEVEN * peaks) ** 2)
        & (sums(cores) < math.prod(box(_WIDEST // 2)))
    )
    is_spot[0] = False
    inside = is_spot[zones] & ~np.isnan(image.planes[0])
    spot = (np.cumsum(is_spot) - 1)[zones[inside]]
    powers = (height[inside] / peaks[zones[inside]]).astype(float) ** np.arange(_TERMS)[:, None]
    spots, removed = int(is_spot.sum()), (image.planes[0] - u)[inside]
    system = np.array([[np.bincount(spot, a * b, spots) for a in powers] for b in powers]).T
    target = np.array([np.bincount(spot, power * removed, spots) for power in powers]).T
    fitted = np.linalg.solve(system + _RIDGE * np.eye(_TERMS), target[..., None])[..., 0]
    refitted = u.copy()
    refitted[inside] += (fitted[spot].T * powers).sum(axis=0)
    return refitted, spots

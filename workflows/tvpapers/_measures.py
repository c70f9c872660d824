"""Numbers for what the papers judge by eye."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

GREY_LEVELS = 255
_EDGE_SCALE = 4.0  # pixels


def rms(array: np.ndarray) -> float:
    return math.sqrt(np.mean(np.square(array, dtype=float)))


def ratio(top: float, bottom: float) -> float:
    """|top / bottom|; NaN for 0 / 0, and infinite for anything else over 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(abs(np.float64(top) / bottom))


def psnr(image: np.ndarray, clean: np.ndarray) -> float:
    return 20 * math.log10(ratio(1, rms(image - clean)))


def _share(image: np.ndarray, pattern: np.ndarray) -> float:
    """The multiple of `pattern` that `image` holds, by least squares."""
    size = np.sum(np.square(pattern, dtype=float))
    return float(np.sum(image * pattern, dtype=float) / size) if size else math.nan


def contrast_lost(u: np.ndarray, cartoon: np.ndarray) -> float:
    """The share of the cartoon's contrast that u lacks: 0.1 when u is the cartoon at 90%."""
    return 1 - _share(u - u.mean(), cartoon - cartoon.mean())


def edge_share(v: np.ndarray, f: np.ndarray, clean: np.ndarray) -> float:
    """The share of the clean image's edges that v holds beside the noise.

    The edges are the clean image less its Gaussian blur.
    """
    edges = clean - ndimage.gaussian_filter(clean, _EDGE_SCALE, axes=(0, 1))
    return _share(v - (f - clean), edges)


def interior(cartoon: np.ndarray) -> np.ndarray:
    """The pixels that are at least two away from every edge of a piecewise-constant image."""
    return ndimage.maximum_filter(cartoon, 5) == ndimage.minimum_filter(cartoon, 5)


def fitted(image: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """`image` with the offset and contrast that bring it nearest to `clean`."""
    shape = image - image.mean()
    return clean.mean() + np.nan_to_num(_share(clean, shape)) * shape


def oscillation(v: np.ndarray) -> float:
    """The RMS of the gradient over the RMS of v: 2 for white noise, √8 for a chequerboard."""
    return ratio(math.hypot(rms(np.diff(v, axis=0)), rms(np.diff(v, axis=1))), rms(v))


def sharpest_change(curve: np.ndarray, steps: int) -> float:
    """The largest change over `steps` steps, as a share of the curve's whole range."""
    known = curve[np.isfinite(curve)]
    if len(known) <= 2 * steps:
        return math.nan
    return ratio(np.abs(known[steps:] - known[:-steps]).max(), np.ptp(known))


def steps_to_reach(steps: np.ndarray, errors: np.ndarray, level: float) -> float:
    """Where an error first falls to `level`, between checks on log scales; infinite if never."""
    reached = np.flatnonzero(errors <= level)
    if not reached.size:
        return math.inf
    k = int(reached[0])
    if k == 0 or errors[k] <= 0:
        return float(steps[k])
    pair = [k, k - 1]
    return float(np.exp(np.interp(np.log(level), np.log(errors[pair]), np.log(steps[pair]))))

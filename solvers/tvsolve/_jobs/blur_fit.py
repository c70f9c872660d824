"""Tests whether an image's spectrum is consistent with blur by a given kernel.

Where a kernel passes next to nothing, a blurred image holds only noise. More power than that comes
from compression, or from a kernel that is not the true one, and deblurring would amplify it.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from tvsolve._operators.transforms import scipy_fft

_RING_RATIO = 1.25  # of the frequencies at the two edges of a ring of the spectrum
_FEWEST = 400  # frequencies in a ring, which come in equal pairs
_STOPPED = 0.1  # of a ring: the frequencies that the kernel weakens most, beside their neighbours
_REACH, _LEAST_TAPS = 0.6, 8  # neighbours lie within this share of the distance between zeros
_UNEXPLAINED = 0.15  # of the power at those: if so much is left beyond that, all counts as noise
_SLACK = 1.5  # a scene may have this many times the power of its neighbours at a frequency


class StopBandPower(NamedTuple):
    """The power in a kernel's stop bands, as variances of white noise."""

    unexplained: float  # the most, in two rings of the spectrum, that no blurred scene accounts for
    floor: float  # the least in any ring, which white noise cannot exceed


def _gains(taps: np.ndarray, windows: list[np.ndarray]) -> np.ndarray:
    """The kernel's power response |K|², smoothed by the spectral leakage of the windows."""
    fft, size = scipy_fft(), [len(window) for window in windows]
    span = [2 * n - 1 for n in taps.shape]
    lags = fft.fftshift(fft.irfftn(np.abs(fft.rfftn(taps, span)) ** 2, span))
    places = [np.arange(1 - n, n) for n in taps.shape]
    for axis, (window, place) in enumerate(zip(windows, places, strict=True)):
        overlaps = np.pad(np.correlate(window, window, "full") / (window @ window), len(place))
        weighted = np.moveaxis(lags, axis, -1) * overlaps[len(overlaps) // 2 + place]
        lags = np.moveaxis(weighted, -1, axis)
    wrapped = np.zeros(size)
    np.add.at(wrapped, np.ix_(*(place % n for place, n in zip(places, size, strict=True))), lags)
    return fft.fftn(wrapped).real.clip(1e-12)


def stop_band_power(planes: np.ndarray, taps: np.ndarray) -> StopBandPower:
    """Measure the stop-band power of a (C, *space) image with no missing pixel, ring by ring.

    The scene's power at a frequency is judged by the frequencies around it, of which those that
    the kernel passes count most. That bounds what can be left where the kernel passes least.
    """
    from scipy.ndimage import gaussian_filter

    fft, size = scipy_fft(), planes.shape[1:]
    windows = [np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in size]
    window = functools.reduce(np.multiply.outer, windows)
    spectra = (fft.fftn((plane - plane.mean()) * window) for plane in planes)
    powers = np.stack([np.square(np.abs(each)) for each in spectra]) / np.square(window).sum()
    gains = _gains(taps, windows)
    widths = [
        _REACH * n / max(length, _LEAST_TAPS) for n, length in zip(size, taps.shape, strict=True)
    ]
    around = [gaussian_filter(x, widths, mode="wrap") for x in (powers.mean(axis=0), gains)]
    # The median of a periodogram is its mean times log 2, and is blind to a weave's few peaks.
    left = (powers - _SLACK * gains * around[0] / around[1]).reshape(len(planes), -1) / math.log(2)
    powers, depths = powers.reshape(left.shape) / math.log(2), (gains / around[1]).ravel()
    radii = np.sqrt(sum(line**2 for line in np.ix_(*map(np.fft.fftfreq, size)))).ravel()
    order = np.argsort(radii, kind="stable")
    ascending = radii[order]
    by_ring, floor, start = [0.0, 0.0], math.inf, 1
    while start + _FEWEST <= len(order):
        edge = int(ascending.searchsorted(_RING_RATIO * ascending[start]))
        ring = order[start : (start := max(start + _FEWEST, edge))]
        stopped = ring[np.argsort(depths[ring], kind="stable")[: int(_STOPPED * len(ring))]]
        power = float(np.median(powers[:, stopped]))
        if np.median(left[:, stopped]) > _UNEXPLAINED * power:
            by_ring.append(power)
        if len(stopped) >= _FEWEST:
            floor = min(floor, power)
    return StopBandPower(sorted(by_ring)[-2], floor)  # ridges can fill one ring, but not two

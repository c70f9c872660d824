"""Finds the periods of an image's textures, and the region that each one covers.

The spectrum of edges and shading only rises with the period. That of a texture has a peak, so a
texture is a large region in which the local spectrum peaks at one period.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tvsolve._operators.convolution import blurred_plane, gaussian_blur
from tvsolve._operators.resampling import interpolated
from tvsolve._operators.transforms import scipy_fft

FINE_PERIOD = 4.0  # stands for grain, and for any texture that has no peak
_COARSE_PERIOD = 5.0  # a finer texture goes with the grain, and needs no region of its own
_BANDS_AN_OCTAVE = 3
_PERIODS = 2.5 * 2 ** (np.arange(21) / _BANDS_AN_OCTAVE)  # a peak can be seen up to 127 pixels
_FEWEST_PERIODS = 6  # across the image; a pattern with fewer is taken for its shapes
_CELL = 4  # pixels a side, of the grid on which the local spectrum is kept
_SAMPLES_A_PERIOD = 3  # are enough to hold a band
_FAINTEST = 4e-3  # of the image's contrast: a band below this is empty
# In periods, the widths of the blurs that give a band's envelope, its level and a texture's region.
_ENVELOPE, _POOLING, _REGION = 0.3, 1.5, 2.5
_LEAST_POOLING = 8.0  # pixels
# How far a peak's logarithm stands above the next octave: from chance, to a regular pattern's.
_PROMINENCES = (0.15, 0.8)
# A texture's area in square periods, each weighted by its prominence. Harp strings, a tripod and
# rigging had up to 65, and textures that cover a quarter of a picture had 100 or more.
_LEAST_AREA = 80.0
_MOST_OF_THE_IMAGE = 0.5  # so much of a small image is enough, in the same measure
_LEAST_EVIDENCE = 0.07  # the mean prominence at which a texture's region ends
_FINE_EVIDENCE = 0.15  # what a fine texture's prominence counts for against a coarse one's
_LEAST_SHARE = 0.01  # of the image, for a region to be kept
_SEAM = 1.5  # cells, over which one region fades into the next


class Texture(NamedTuple):
    """A texture's period, in pixels of the finest axis, with two maps of the image's size.

    `share` is how far the period applies, from 0 to 1. `salience` is large where the texture is
    strong and shows clearly, and is 0 all over for the grain of a region that has no texture.
    """

    period: float
    share: np.ndarray
    salience: np.ndarray

    @classmethod
    def everywhere(cls, period: float, size: Sequence[int], salience: float = 1.0) -> Texture:
        return cls(period, np.ones(size, np.float32), np.full(size, salience, np.float32))


class _Peaks(NamedTuple):
    """The strongest peak of the local spectrum in each cell. Its prominence is 0 if it has none."""

    band: np.ndarray
    prominence: np.ndarray
    amplitude: np.ndarray


def _log_envelopes(
    planes: np.ndarray, weights: Sequence[float], periods: np.ndarray, cells: Sequence[int]
) -> np.ndarray:
    """The logarithm of each band's local amplitude, as (bands, *cells)."""
    fft, size, axes = scipy_fft(), planes.shape[1:], range(1, planes.ndim)
    coefficients, envelopes = fft.dctn(planes, axes=axes, norm="ortho"), []
    for period in periods.tolist():
        kept = [
            min(n, math.ceil(2 * _SAMPLES_A_PERIOD * n / (period * weight)))
            for n, weight in zip(size, weights, strict=True)
        ]
        lines = (
            (np.arange(k, dtype=np.float32) * (period * weight / (2 * n))) ** 2
            for k, n, weight in zip(kept, size, weights, strict=True)
        )
        cycles = sum(np.ix_(*lines))
        passed = coefficients[:, *map(slice, kept)] * (cycles * np.exp(1 - cycles)) ** 2
        band = fft.idctn(passed, axes=axes, norm="ortho", overwrite_x=True)
        shrinks = np.divide(kept, size)
        power = np.square(band).sum(axis=0)
        power = blurred_plane(power, _ENVELOPE * period, (shrinks * weights).tolist())
        power = interpolated(power, cells, np.divide(cells, kept).tolist())
        power = power * np.float32(shrinks.prod())
        envelopes.append(np.log(power.clip(0) + _FAINTEST**2) / 2)
    return np.stack(envelopes)


def _local_peaks(envelopes: np.ndarray, weights: Sequence[float]) -> _Peaks:
    """Find each cell's spectral peak, averaging logarithms so that no lone edge dominates."""
    shape = envelopes.shape[1:]
    band, prominence, height = np.zeros(shape, int), np.zeros(shape), np.full(shape, -np.inf)
    for k in range(len(envelopes) - _BANDS_AN_OCTAVE):
        width = max(_POOLING * float(_PERIODS[k]), _LEAST_POOLING)
        near = envelopes[[max(k - 1, 0), *range(k, k + _BANDS_AN_OCTAVE + 1)]]
        finer, level, coarser, *octave = gaussian_blur(near, [width * w for w in weights])
        rise = level - np.min(octave, axis=0)
        peak = (level >= np.maximum(finer, coarser)) & (rise > _PROMINENCES[0]) & (level > height)
        band[peak], prominence[peak], height[peak] = k, rise[peak], level[peak]
    return _Peaks(band, np.minimum(prominence, _PROMINENCES[1]), np.exp(height))


def _large_regions(peaks: _Peaks, area: float) -> list[tuple[float, np.ndarray]]:
    """The period of each texture that is large enough, with its prominence in each cell."""
    regions, left = [], peaks.prominence
    needed = np.minimum(_LEAST_AREA * _PERIODS**2 / area, _MOST_OF_THE_IMAGE)

    def around_each_band(values: np.ndarray, neighbours: float) -> np.ndarray:
        shares = np.bincount(peaks.band.ravel(), values.ravel(), len(_PERIODS)) / values.size
        return np.convolve(shares, [neighbours, 1, neighbours], "same")

    while (large := around_each_band(left, 1) > needed).any():
        strongest = np.argmax(large * around_each_band(left * peaks.amplitude, 0.8))
        own = left * (abs(peaks.band - strongest) < _BANDS_AN_OCTAVE)
        mean = np.average(np.log(_PERIODS)[peaks.band], weights=own * peaks.amplitude)
        regions.append((math.exp(mean), own))
        left = left - own
    return sorted(regions, key=lambda region: region[0])


def find_textures(planes: np.ndarray, weights: Sequence[float]) -> list[Texture]:
    """The textures of a (C, *space) image, from fine to coarse. Their shares sum to 1.

    `weights` are those of the grid's axes. The image must have a contrast of about 1.
    """
    size = planes.shape[1:]
    sides = sorted(n / weight for n, weight in zip(size, weights, strict=True) if n > 1)[-2:]
    count = int((min(sides, default=0) >= _PERIODS * _FEWEST_PERIODS).sum())
    if not count:
        return [Texture.everywhere(FINE_PERIOD, size, salience=0.0)]
    cells = [math.ceil(n / max(_CELL * weight, 1)) for n, weight in zip(size, weights, strict=True)]
    cell_weights = (np.divide(cells, size) * weights).tolist()
    envelopes = _log_envelopes(planes, weights, _PERIODS[: count + _BANDS_AN_OCTAVE], cells)
    peaks = _local_peaks(envelopes, cell_weights)
    regions = _large_regions(peaks, sides[0] * sides[-1])
    fine = [region for region in regions if region[0] < _COARSE_PERIOD]
    coarse = regions[len(fine) :]
    prominences = [sum((own for _, own in fine), np.zeros(cells)), *(own for _, own in coarse)]
    grain = blurred_plane(prominences[0], _LEAST_POOLING, cell_weights)
    evidence = [np.maximum(_FINE_EVIDENCE * grain, _LEAST_EVIDENCE)]
    # Texture that is left shows more than detail that is lost, so a tie goes to the coarser.
    evidence += [
        blurred_plane(own, _REGION * period, cell_weights) * period / coarse[-1][0]
        for period, own in coarse
    ]
    winners = np.argmax(evidence, axis=0)
    periods = [fine[-1][0] if fine else FINE_PERIOD, *(period for period, _ in coarse)]
    kept = [k for k in range(len(periods)) if (winners == k).mean() > _LEAST_SHARE]
    masks = np.stack([winners == k for k in kept]).astype(np.float32)
    masks = gaussian_blur(masks, [_SEAM] * len(size)) + np.float32(1e-9)
    saliences = np.stack([prominences[k] * peaks.amplitude for k in kept]).astype(np.float32)
    steps = np.divide(size, cells).tolist()
    maps = (interpolated(x, size, steps) for x in (masks / masks.sum(axis=0), saliences))
    return [Texture(periods[k], *own) for k, *own in zip(kept, *maps, strict=True)]

"""Estimates the spatial correlation of noise, from the spectrum of the flattest blocks.

The correlation is taken to be a product of one short sequence for each axis. The spectrum along
one axis can then be read where the frequency along the others is high, and images have little
power there.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from tvsolve._selection.blocks import Blocks, quietest

QUIET_SHARE = 0.25  # of the blocks: fewer hold less signal, and give a less steady estimate
_LAGS = 4  # the reach of the correlation in pixels: half a block
_LOW_ORDERS = 3  # cosines of lower order hold most of an image's own power
_GROUPS = 8  # levels of brightness, so that the dark blocks are not the only quiet ones
_ROUNDS = 3  # of picking quiet blocks by the spectrum so far; a fourth moves it by under 0.01
_FEWEST_BLOCKS = 48  # with fewer, chance alone gives correlations of 0.1
# Photographs under white noise of 0.02 show nearly this much, from their own detail and grain.
_LEAST_CORRELATION = 0.25
# Texture is uneven from place to place, or else regular, so that its correlation does not die out.
# The sum of both signs, over the nearest correlation, measured 0.8 or more for mosaics and fabrics,
# and under 0.5 for microscope frames, a CT slice and nearly all correlated noise of 0.05.
_MOST_LIKE_TEXTURE = 0.75
# Noise is correlated alike at every level of brightness, and texture is not. The weakest level had
# over 0.95 of the whole image's correlation in microscope frames, 0.78 in a CT slice, and mostly
# under 0.7 in textures.
_AT_EVERY_LEVEL = 0.75
# Noise has a coherence below the first plus the second times its squared correlation: microscope
# frames had 0.22 and a CT slice 0.39, where gravel had 0.5 and a fingerprint 0.87.
_NOISE_COHERENCE = (0.22, 0.27)
_OSCILLATION = -0.1  # the correlation half a block away, along every axis, of a fine weave
_CHANCE = 6.0  # over the root of the pixel count: the standard error of one level's correlation

Correlations = tuple[tuple[float, ...], ...]  # for each axis, at distances of 1, 2, ... pixels


def _variances_by_lag(side: int, lags: int) -> np.ndarray:
    """The matrix from the covariances at distances 0 to `lags` to the variances of the cosines."""
    from scipy.fft import dct

    basis = dct(np.eye(side), norm="ortho", axis=0)
    distance = np.abs(np.subtract.outer(np.arange(side), np.arange(side)))
    return np.stack([((basis @ (distance == k)) * basis).sum(1) for k in range(lags + 1)], axis=1)


def _product(profiles: Sequence[np.ndarray]) -> np.ndarray:
    return functools.reduce(np.multiply.outer, profiles)


def block_spectrum(correlations: Correlations, shape: tuple[int, ...]) -> np.ndarray:
    """The variance of each cosine of a block, for noise of unit variance."""
    if not correlations:
        return np.ones(shape)
    profiles = [
        _variances_by_lag(side, len(lags)) @ [1, *lags]
        for side, lags in zip(shape, correlations, strict=True)
    ]
    return _product([np.maximum(profile, 0) for profile in profiles])


def _profiles(power: np.ndarray) -> list[np.ndarray]:
    """The spectrum along each axis, with a mean of 1, from the mean power of the cosines."""
    orders = np.indices(power.shape)
    profiles = []
    for axis, side in enumerate(power.shape):
        clear = orders.sum(axis=0) - orders[axis] >= _LOW_ORDERS
        profile = np.moveaxis(power * clear, axis, 0).reshape(side, -1).sum(axis=1)
        profiles.append(profile / profile.mean() if profile.all() else np.ones(side))
    return profiles


def _correlations(profiles: Sequence[np.ndarray]) -> Correlations:
    fits = [
        np.linalg.lstsq(_variances_by_lag(len(p), min(_LAGS, len(p) // 2)), p)[0] for p in profiles
    ]
    return tuple(tuple((fit[1:] / fit[0]).tolist()) for fit in fits)


def _unevenness(whitened: np.ndarray, groups: list[np.ndarray]) -> float:
    """A measure of the texture in the flattest blocks, which is about 0 for pure noise.

    Blocks are ranked by half of their low cosines. In noise, that says nothing of the other half;
    in texture, whose strength varies from place to place, it does. This is the logarithm of the
    other half's power in the second sixth of the blocks over that in the first.
    """
    order = np.indices(whitened.shape[1:]).sum(axis=0)
    low = order <= order.max() / 2 + 1
    ranking = whitened[:, low & (order % 2 == 1)].sum(axis=1)
    other = whitened[:, low & (order % 2 == 0) & (order >= _LOW_ORDERS)].sum(axis=1)
    halves = (np.array_split(other[third], 2) for third in quietest(groups, ranking, 1 / 3))
    ratios = [second.mean() / first.mean() for first, second in halves if first.any()]
    return math.log(np.median(ratios)) if ratios and all(ratios) else math.inf


def _coherence(blocks: Blocks, groups: list[np.ndarray]) -> float:
    """The median structure-tensor coherence of the flattest blocks, from 0 to 1.

    Ridges and fibres have a direction of their own in each block. Noise has at most an axis.
    """
    from scipy.fft import idctn

    axes = tuple(range(1, blocks.coefficients.ndim))
    activity = np.square(blocks.coefficients).sum(axis=axes)
    quiet = blocks.coefficients[np.concatenate(quietest(groups, activity, QUIET_SHARE))]
    longest = np.argsort(blocks.shape, kind="stable")[-2:] + 1
    pixels = np.moveaxis(idctn(quiet, axes=axes, norm="ortho"), longest, (1, 2))
    down, across = np.diff(pixels, axis=1), np.diff(pixels, axis=2)
    down, across = down[:, :, 1:] + down[:, :, :-1], across[:, 1:] + across[:, :-1]
    down, across = (slope / (np.sqrt(np.mean(slope**2)) or 1) for slope in (down, across))
    yy, xx, xy = (np.sum(a * b, axes) for a, b in ((down, down), (across, across), (down, across)))
    return float(np.median(np.hypot(yy - xx, 2 * xy) / np.maximum(yy + xx, 1e-300)))


def neighbour_correlations(channels: Sequence[Blocks]) -> Correlations:
    """Estimate the spatial correlations that the channels share; empty if it may be white.

    A signal with one axis always counts as white: nothing tells its noise from its detail.
    """
    shape = channels[0].shape
    usable = [each for each in channels if each.independent >= _FEWEST_BLOCKS]
    if not usable or sum(side > _LAGS for side in shape) < 2:
        return ()
    usable = [each for each in usable if each.shape == shape]
    powers = [each.coefficients**2 for each in usable]
    groups = [each.by_level(_GROUPS) for each in usable]
    profiles = [np.ones(side) for side in shape]
    for _ in range(_ROUNDS):
        by_level = np.zeros((_GROUPS, *shape))
        for power, levels in zip(powers, groups, strict=True):
            energy = np.tensordot(power, 1 / _product(profiles), len(shape))
            for total, quiet in zip(by_level, quietest(levels, energy, QUIET_SHARE), strict=True):
                noisy = quiet[energy[quiet] > 0]
                total += np.tensordot(1 / energy[noisy], power[noisy], 1)
        profiles = _profiles(by_level.sum(axis=0))
    correlations = _correlations(profiles)
    nearest = [lags[0] if lags else 0.0 for lags in correlations]
    axis, strongest = int(np.argmax(nearest)), max(nearest)
    weakest = min(_correlations(_profiles(total))[axis][:1] or (0.0,) for total in by_level)[0]
    chance = _CHANCE * (1 - strongest**2) / math.sqrt(usable[0].independent * math.prod(shape))
    if strongest < _LEAST_CORRELATION or weakest < _AT_EVERY_LEVEL * strongest - chance:
        return ()
    spectrum = _product(profiles)
    by_channel = zip(powers, groups, strict=True)
    unevenness = np.mean([_unevenness(p / spectrum, g) for p, g in by_channel])
    at_last_lag = np.mean([abs(lags[-1]) for lags in correlations if len(lags) == _LAGS] or 0.0)
    like_texture = max(float(unevenness), 0.0) + at_last_lag
    if like_texture >= _MOST_LIKE_TEXTURE * strongest:
        return ()
    oscillates = all(lags and lags[-1] < _OSCILLATION for lags in correlations)
    coherence = np.mean([_coherence(each, g) for each, g in zip(usable, groups, strict=True)])
    is_oriented = coherence > _NOISE_COHERENCE[0] + _NOISE_COHERENCE[1] * strongest**2
    return () if oscillates or is_oriented else correlations


def correlate(white: np.ndarray, correlations: Correlations) -> np.ndarray:
    """Give white noise of shape (C, *space) these correlations, and keep its variance."""
    from scipy.fft import dct, idct

    for axis, lags in enumerate(correlations, start=1):
        frequencies = np.linspace(0, np.pi, white.shape[axis], endpoint=False)
        power = 1 + 2 * np.cos(np.outer(frequencies, np.arange(1, len(lags) + 1))) @ np.array(lags)
        power = np.maximum(power, 0)
        gain = np.sqrt(power / power.mean()).astype(white.dtype)
        gain = gain.reshape(-1, *[1] * (white.ndim - axis - 1))
        white = idct(gain * dct(white, axis=axis, norm="ortho"), axis=axis, norm="ortho")
    return white

"""The noise of magnitude images, as in MRI: the modulus of a signal with complex Gaussian noise.

References
----------
Koay and Basser (2006), "Analytically exact correction scheme for signal extraction from noisy
magnitude MR signals".
"""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from tvsolve._selection.blocks import noisy_blocks, quietest
from tvsolve._selection.noise import Noise
from tvsolve._selection.noise_level import measured_band
from tvsolve._selection.noise_spectrum import QUIET_SHARE, block_spectrum

_GAUSSIAN_FROM = 40.0  # deviations: a larger signal's mean exceeds it by 0.01 of one at most
_ROUNDS = 20  # of the fixed point for the deviation, each of which more than halves its error
_LEAST_AIR = 0.02  # of the blocks
_MOST_AIR_MISFIT = 0.15  # beyond this, what seemed to be air has a signal
_PILOT_SIDE = 5  # pixels a side, whose mean tells the variance
# The inverse of the mean is vertical at that of air, so it would turn the least error there into a
# signal. A mean within this many deviations of air's is read as air, and the rule fades over twice.
_AIR_MARGIN = 0.06


@functools.cache
def _moments() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A table of signals, and of the mean and the variance of each, for a deviation of 1."""
    from scipy.special import i0e, i1e

    signals = np.linspace(0, _GAUSSIAN_FROM, 4001)
    half = signals**2 / 2
    means = math.sqrt(math.pi / 2) * ((1 + half) * i0e(half / 2) + half * i1e(half / 2))
    return signals, means, 2 + signals**2 - means**2


def _variance_share(mean: np.ndarray, sigma: float) -> np.ndarray:
    """The variance of magnitudes with this mean, over σ². It rises from 0.43 in air to 1."""
    _, means, variances = _moments()
    return np.interp(mean / sigma, means, variances)


def rician_sigma(plane: np.ndarray, noise: Noise) -> float:
    """The deviation of the complex noise behind one channel, given its fitted correlations."""
    if not (blocks := noisy_blocks(plane)):
        return 0.0
    spectrum = block_spectrum(noise.neighbours, blocks.shape)
    power, band = blocks.coefficients**2, measured_band(spectrum)
    (quiet,) = quietest(blocks.by_level(1), power[:, ~band].sum(axis=1), QUIET_SHARE)
    variance = power[quiet][:, band].sum(axis=1).mean() / spectrum[band].sum()
    sigma = math.sqrt(variance)
    for _ in range(_ROUNDS if sigma else 0):
        sigma = math.sqrt(variance / _variance_share(blocks.levels[quiet], sigma).mean())
    return _from_air(blocks.levels, sigma, band.size) or sigma


def _from_air(levels: np.ndarray, sigma: float, pixels: int) -> float | None:
    """The deviation from the commonest mean of the blocks, if that is near the mean of air.

    Air is read correctly only if σ is right to 2%, and a variance gives it about 5% too low there.
    """
    _, means, variances = _moments()
    level, reach = sigma * means[0], sigma * math.sqrt(variances[0] / pixels)
    if not sigma or np.mean(np.abs(levels - level) < 2 * reach) < _LEAST_AIR:
        return None
    for _ in range(_ROUNDS):
        level = np.average(levels, weights=np.exp(-0.5 * ((levels - level) / reach) ** 2))
    found = float(level / means[0])
    return found if abs(found / sigma - 1) < _MOST_AIR_MISFIT else None


@dataclasses.dataclass(frozen=True)
class RicianNoise(Noise):
    """Rician noise, whose `lines` hold the variance of the complex noise."""

    def variance(self, planes: np.ndarray) -> np.ndarray:
        from scipy.ndimage import uniform_filter

        variance = super().variance(planes)
        for plane, out, line in zip(planes, variance, self.lines, strict=True):
            if line.variance:
                pilot = uniform_filter(np.nan_to_num(plane, nan=np.nanmean(plane)), _PILOT_SIDE)
                out *= _variance_share(pilot, math.sqrt(line.variance))
        return variance

    def signal(self, mean: np.ndarray) -> np.ndarray:
        """The (C, *space) signal whose magnitudes have this mean."""
        signals, means, _ = _moments()
        bias = means - signals * np.clip((means - means[0]) / _AIR_MARGIN - 1, 0, 1)
        signal = mean.copy()
        for plane, line in zip(signal, self.lines, strict=True):
            if sigma := math.sqrt(line.variance):
                plane -= sigma * np.interp(plane / sigma, means, bias, right=0)
        return np.maximum(signal, 0)

"""Estimates one channel's noise variance as a function of the signal level."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from tvsolve._selection.blocks import Blocks, quietest
from tvsolve._selection.noise_spectrum import QUIET_SHARE

_MEASURED_SHARE = 0.3  # of the noise's power, at the highest frequencies, where images have least
_FEWEST_GROUPS, _MOST_GROUPS = 3, 16  # levels of brightness
_BLOCKS_IN_A_GROUP = 16  # at least: the variance of a group is then good to about 12%
_ENOUGH = 100  # quiet blocks give a deviation to 1.5%, and more would only add signal
_ENOUGH_FOR_A_GROUP = 40  # likewise, to 2.5%
# Texture tilts a spectrum toward low frequencies. A group whose tilt is this many times that of
# the plainest groups has about a fifth of its variance from texture.
_MOST_TILT = 1.4
_ENVELOPE = 0.25  # the quantile that the line follows, since texture only ever adds variance
_INLIER = 1.3  # a group with more than this times the line's variance holds texture
_LEAST_GROWTH = 1.5  # of the variance from the darkest group to the brightest; less changes no λ
_MOST_FALL = 4.0  # likewise. A tone curve can lower noise in the highlights; more is dark detail
_SIGNIFICANT = 4.0  # standard errors of the slope


class VarianceLine(NamedTuple):
    """A linear noise model, in which the variance is `variance + gain * (level - centre)`."""

    variance: float = 0.0
    gain: float = 0.0
    centre: float = 0.0

    def at(self, level: np.ndarray) -> np.ndarray:
        return np.maximum(self.variance + self.gain * (level - self.centre), 0)


def measured_band(spectrum: np.ndarray) -> np.ndarray:
    """The mask of the DCT coefficients that measure the noise. The others rank the blocks."""
    order = np.indices(spectrum.shape).sum(axis=0)
    enough = _MEASURED_SHARE * spectrum.sum()
    cuts = [k for k in range(2, order.max() + 1) if spectrum[order >= k].sum() >= enough]
    return order >= max(cuts, default=1)


def _band_below(band: np.ndarray) -> np.ndarray:
    """The two orders of cosines just below the measured band."""
    order = np.indices(band.shape).sum(axis=0)
    return ~band & (order >= order[band].min() - 2)


def _quiet_share(available: float, enough: float) -> float:
    return min(enough / available, QUIET_SHARE)


def _envelope(levels: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The quantile regression of the variances, in ratios. It passes through two of the points."""
    best, least = np.full_like(variances, np.median(variances)), np.inf
    for a, b in itertools.combinations(range(len(levels)), 2):
        if levels[a] == levels[b]:
            continue
        slope = (variances[b] - variances[a]) / (levels[b] - levels[a])
        line = variances[a] + slope * (levels - levels[a])
        excess = (variances - line) / (variances + np.abs(line))
        loss = np.maximum(_ENVELOPE * excess, (_ENVELOPE - 1) * excess).sum()
        if loss < least:
            best, least = line, loss
    return best


def _growing_line(levels: np.ndarray, variances: np.ndarray, error: float) -> VarianceLine | None:
    """Fit a line to the groups without texture, or return None if its slope is not significant.

    `error` is the relative standard error of each variance.
    """
    if len(levels) < _FEWEST_GROUPS:
        return None
    envelope = _envelope(levels, variances)
    clean = variances <= _INLIER * envelope
    levels, variances, weights = levels[clean], variances[clean], envelope[clean] ** -2.0
    if len(levels) < _FEWEST_GROUPS or np.ptp(levels) == 0:
        return None
    centre, mean = (float(np.average(x, weights=weights)) for x in (levels, variances))
    leverage = weights @ (levels - centre) ** 2
    line = VarianceLine(mean, float(weights @ ((levels - centre) * variances) / leverage), centre)
    fitted = line.at(levels)
    grows = fitted.max() >= _LEAST_GROWTH * fitted.min()
    return line if grows and abs(line.gain) * leverage**0.5 >= _SIGNIFICANT * error else None


def variance_line(blocks: Blocks, spectrum: np.ndarray) -> VarianceLine:
    """Fit the variance to the power at high frequencies of the blocks with least at low ones.

    Noise is independent between the two, so that picking blocks this way does not bias it.
    `spectrum` is the variance of each cosine for noise of unit variance.
    """
    power, band = blocks.coefficients**2, measured_band(spectrum)
    activity = power[:, ~band].sum(axis=1)
    variance = power[:, band].sum(axis=1) / spectrum[band].sum()
    count = min(int(blocks.independent / _BLOCKS_IN_A_GROUP), _MOST_GROUPS)
    if count >= _FEWEST_GROUPS:
        share = _quiet_share(blocks.independent / count, _ENOUGH_FOR_A_GROUP)
        groups = quietest(blocks.by_level(count), activity, share)
        levels = np.array([blocks.levels[group].mean() for group in groups])
        variances = np.array([variance[group].mean() for group in groups])
        cosines = spectrum[band].sum() ** 2 / (spectrum[band] ** 2).sum()
        error = (2 / (cosines * share * blocks.independent / count)) ** 0.5
        if variances.all():
            below = _band_below(band)
            tilts = np.array([power[group][:, below].mean() for group in groups]) / variances
            plain = tilts <= _MOST_TILT * np.quantile(tilts, _ENVELOPE)
            line = _growing_line(levels[plain], variances[plain], error)
            if line and line.at(levels[0]) <= _MOST_FALL * line.at(levels[-1]):
                return line
    (quiet,) = quietest(blocks.by_level(1), activity, _quiet_share(blocks.independent, _ENOUGH))
    return VarianceLine(float(variance[quiet].mean()))

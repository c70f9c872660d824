"""Detects Poisson photon counts, whose exact variance then replaces a fitted one."""

from __future__ import annotations

import math

import numpy as np

from tvsolve._selection.blocks import Blocks, quietest
from tvsolve._selection.noise_level import VarianceLine, measured_band

_MOST_SAMPLES = 100_000
_OFF_LATTICE = 0.05  # of a count: more than the rounding of float32 up to 100,000 counts
_QUIET_SHARE = 0.5  # the law is known and only tested, so steadiness matters more than purity
_TOLERANCE = 0.12  # on the logarithm of the variance: what texture adds at 30 counts
_STANDARD_ERRORS = 3.0


def _step(plane: np.ndarray) -> float:
    """The spacing of the values, if they are evenly spaced; otherwise 0."""
    sample = plane.flat[:: plane.size // _MOST_SAMPLES + 1]
    values = np.unique(sample[~np.isnan(sample)]).astype(float)
    if len(values) < 3:
        return 0.0
    multiples = np.cumsum(np.rint(np.diff(values) / np.diff(values).min()))
    step = float(np.ptp(values) / multiples[-1])
    even = np.abs((values[1:] - values[0]) / step - multiples).max() < _OFF_LATTICE
    return step if even else 0.0


def poisson_line(plane: np.ndarray, blocks: Blocks) -> VarianceLine | None:
    """The variance line of a channel of Poisson counts, in any units; otherwise None.

    Its gain is the value of one count. The darker and the brighter half of the blocks must each
    have the variance that it predicts, and it must explain them better than one variance does.
    """
    if not (step := _step(plane)) or len(blocks.levels) < 2:
        return None
    power, band = blocks.coefficients**2, measured_band(np.ones(blocks.shape))
    least = float(np.nanmin(plane))
    # With many counts no pixel is empty, and then only 0 can be the value of no count.
    for zero in (0.0, least) if least > 0 else (least,):
        expected = step * np.maximum(blocks.levels - zero, step / band.size)
        activity = power[:, ~band].sum(axis=1) / expected
        halves = quietest(blocks.by_level(2), activity, _QUIET_SHARE)
        measured = np.array([power[half][:, band].mean() for half in halves])
        if not measured.all():
            return None
        misfit = np.log(measured / [expected[half].mean() for half in halves])
        error = math.sqrt(2 / (band.sum() * _QUIET_SHARE * blocks.independent / 2))
        fits = np.abs(misfit).max() < _TOLERANCE + _STANDARD_ERRORS * error
        if fits and np.ptp(misfit) < np.ptp(np.log(measured)):
            mean = float(np.nanmean(plane, dtype=float))
            return VarianceLine(step * (mean - zero), step, mean)
    return None

"""Speckle, which multiplies the signal: into the logarithm, where it is additive, and back.

References
----------
Wilson and Hilferty (1931), "The distribution of chi-square". Duan (1983), "Smearing estimate: a
nonparametric retransformation method".
"""

from __future__ import annotations

import dataclasses

import numpy as np

from tvsolve._jobs.normalised import Normalised
from tvsolve._operators.convolution import blurred_plane
from tvsolve._selection.blocks import plateaus

_PILOT_WIDTH = 2.0  # pixels; from 1 to 2.5 changes the result by 0.15 dB


def _padding(plane: np.ndarray) -> np.ndarray:
    """The areas of 0, such as those around an ultrasound fan, which have no logarithm."""
    return plateaus(plane) & (plane == 0)


def logarithm(image: Normalised) -> Normalised:
    """The logarithm of one channel, with noise that is close to Gaussian.

    That of speckle has a long tail of dark pixels, which cost 1 dB at four looks and 4 dB at one.
    So each pixel's ratio to its local mean goes through a cube root of the same slope instead.
    """
    plane = image.planes[0]
    known = ~np.isnan(plane)
    sums, counts = (
        blurred_plane(each.astype(float), _PILOT_WIDTH, image.frame_weights())
        for each in (np.nan_to_num(plane), known)
    )
    least = plane.min(where=plane > 0, initial=np.inf)
    pilot = np.maximum(sums / np.where(known, counts, 1), least / 2 if least < np.inf else 1)
    values = np.log(pilot) + 3 * (np.cbrt(plane / pilot) - 1)
    values = np.where(_padding(plane), np.nanmin(values), values)
    return dataclasses.replace(image, planes=values[None].astype(plane.dtype), scale=1.0)


def exponential(u: np.ndarray, image: Normalised) -> np.ndarray:
    """Undo `logarithm`, and remove its bias with the one factor that restores the image's sum."""
    plane = image.planes[0]
    values = np.where(_padding(plane), 0, np.exp(u))
    return values * float(np.nansum(plane, dtype=float) / values[0][~np.isnan(plane)].sum())

"""Fits the stripes of one picture, at a known angle.

Stripes are `v = B g`: a profile `g` across them, interpolated linearly, that may change slowly
along them. They minimise a smoothed total variation of `f - v` across the stripes, plus a quadratic
penalty on `g`. That is `tv_hilbert` with a spectrum along the stripes' frequencies, but without its
periodic borders, which oblique and fading stripes do not have. Reweighted least squares solves it.
"""

from __future__ import annotations

import copy
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tvsolve._jobs.stripe_angle import places_across, slope_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SUBPIXELS = 3  # knots of an oblique profile in each pixel
_SMOOTHNESS = 0.2  # of the penalty on steps between those, which fills knots that no pixel meets
_SEGMENTS, _LEAST_SEGMENT = 8, 16  # between the knots along a stripe, and the rows in each
_ROUNDS = 9  # three give 2 dB less
_MOST_DIFFERENCES, _LEAST_ROWS = 400_000, 128  # of a larger picture, rows are left out of the fit
# λ for stripes as strong as the scene's own detail. Periods over 2π√λ pixels stay in the scene.
_LAM = 200.0
_LEAST_RATIO = 0.3  # of the stripes to that detail, from which on λ grows with it
# Steps below this many times those of the quietest tenth of the picture are noise, and are squared.
_NOISE_STEPS = 0.5
_LEAST_STEP = 0.03  # of the mean step, where there is no noise
_STRIPE_WIDTH, _LEAST_PROMINENCE = 2.0, 0.5  # pixels; a sparse shadow gains 1.5 dB from these
# The scene's own share of a profile is measured under this shear, in so many rounds, and averaged
# over so many frequencies. It counts twice, since scenes have more detail along their axes.
_SHEAR, _SCENE_ROUNDS, _BANDWIDTH, _CAUTION = 0.12, 4, 4.0, 2.0
_SCENE_LINES = 0.1  # the share of the lines on which a pole or a wall may pass for a stripe
_STIFFNESS = 3.0  # of a profile along its length; with less, it takes in such a pole
_LEAST_FADE = 0.01  # of the stripes' variance: if less changes along them, they are constant
# Pixels: the profile's mean over a Gaussian this wide is the scene's shading, and stays in it.
_SHADING = 24.0


class Stripes(NamedTuple):
    v: np.ndarray
    fades: bool


class _Fit(NamedTuple):
    profile: np.ndarray
    left: np.ndarray  # the steps across the stripes, less those of the stripes
    deviation: float  # of the stripes


def _differences(size: int) -> csr_array:
    from scipy.sparse import eye_array

    return (eye_array(size - 1, size, k=1) - eye_array(size - 1, size)).tocsr()


def _basis(rows: np.ndarray, shape: tuple[int, ...], slope: float, segments: int) -> csr_array:
    """B for some rows. Knots along one stripe are adjacent, so its normal matrix is banded."""
    from scipy.sparse import csr_array

    subpixels = _SUBPIXELS if slope else 1
    across = subpixels * places_across(rows, shape, slope)
    knots = subpixels * (shape[1] + math.ceil(abs(slope) * shape[0])) + 2
    before = across.astype(np.int32)
    terms = [(before, 1 - (across - before)), (before + 1, across - before)][: 2 if slope else 1]
    if segments:
        along = (rows[:, None] + 0.5) * segments / shape[0]
        first = along.astype(np.int32)
        ends = (first, 1 - (along - first)), (first + 1, along - first)
        terms = [(i * (segments + 1) + j, a * b) for i, a in terms for j, b in ends]
    columns, values = (np.stack(each, -1).ravel() for each in zip(*terms, strict=True))
    starts = np.arange(0, len(values) + 1, len(terms))
    return csr_array((values, columns, starts), (across.size, knots * (segments + 1)))


def _solve_banded(matrix: csr_array, target: np.ndarray) -> np.ndarray:
    from scipy import linalg, sparse

    upper = sparse.triu(matrix, format="coo")
    bands = np.zeros((int((upper.col - upper.row).max()) + 1, len(target)))
    bands[upper.col - upper.row, upper.row] = upper.data
    return linalg.solveh_banded(bands, target, lower=True)


def _prominence(profile: np.ndarray, knots: int, subpixels: int) -> np.ndarray:
    """A factor on λ at each knot, which lets a few strong stripes stand among none."""
    from scipy.ndimage import gaussian_filter1d

    if not profile.any():
        return np.ones(knots)
    slopes = np.asarray(np.gradient(profile.reshape(knots, -1), axis=0))
    power = gaussian_filter1d((slopes**2).mean(axis=1), _STRIPE_WIDTH * subpixels)
    return np.maximum(power / power.mean(), _LEAST_PROMINENCE)


class _Fitter:
    """The steps along the rows of a picture whose stripes run down it."""

    def __init__(self, picture: np.ndarray, slope: float, strength: float) -> None:
        self.shape, self.slope, self.strength = picture.shape, slope, strength
        stride = min(math.ceil(picture.size / _MOST_DIFFERENCES), len(picture) // _LEAST_ROWS)
        self.rows = np.arange(0, len(picture), max(stride, 1))
        steps = np.diff(picture[self.rows].astype(float), axis=1)
        self.known, self.steps = ~np.isnan(steps), np.nan_to_num(steps)

    def _weights(self, left: np.ndarray) -> tuple[np.ndarray, float]:
        """The weights that make squares of the steps into their sizes, and their mean size."""
        from scipy.ndimage import uniform_filter

        sizes = np.abs(left)
        mean = max(float(sizes[self.known].mean()), 1e-6)
        local = uniform_filter(np.where(self.known, sizes, mean), 5)
        least = max(_NOISE_STEPS * float(np.quantile(local, 0.1)), _LEAST_STEP * mean)
        weights = self.known / np.maximum(sizes, least)
        return weights / weights[self.known].mean(), mean

    def fit(
        self, start: _Fit, segments: int = 0, fade: float = 1.0, *, measuring: bool = False
    ) -> _Fit:
        from scipy import sparse

        each_row = sparse.kron(sparse.eye_array(len(self.rows)), _differences(self.shape[1]), "csr")
        system = each_row @ _basis(self.rows, self.shape, self.slope, segments)
        along, subpixels = segments + 1, _SUBPIXELS if self.slope else 1
        steps, changes = _differences(system.shape[1] // along), _differences(along)
        smoothness = _SMOOTHNESS * (subpixels > 1) * steps.T @ steps
        lengthwise = sparse.eye_array(along) / along + _STIFFNESS * changes.T @ changes / math.sqrt(
            fade
        )
        profile, left, deviation = start
        for _ in range(_SCENE_ROUNDS if measuring else _ROUNDS):
            weights, detail = self._weights(left)
            lam = (
                self.strength
                * _LAM
                * min(
                    max((start.deviation if measuring else deviation) / detail, _LEAST_RATIO), 1e3
                )
            )
            across = sparse.diags_array(
                1
                / _prominence(
                    start.profile if measuring or segments else profile, steps.shape[1], subpixels
                )
            )
            penalty = sparse.kron(across + smoothness, lengthwise, "csr")
            penalty *= len(self.rows) / subpixels
            weighted = system.T @ sparse.diags_array(weights.ravel())
            profile = _solve_banded(
                weighted @ system + penalty / lam, weighted @ self.steps.ravel()
            )
            removed = (system @ profile).reshape(left.shape)
            left, deviation = self.steps - removed, math.sqrt(np.mean(removed[self.known] ** 2) / 2)
        return _Fit(profile, left, deviation)

    def without_scene(self, fit: _Fit, segments: int, fade: float) -> np.ndarray:
        """The profile after a Wiener filter, against what the scene alone would have put in it.

        That is measured by the same fit of the scene, sheared so that it has no stripes.
        """
        from scipy import fft, ndimage

        def spectrum(profile: np.ndarray) -> np.ndarray:
            return fft.dctn(profile.reshape(-1, segments + 1), norm="ortho")

        def smoothed(power: np.ndarray) -> np.ndarray:
            return ndimage.gaussian_filter1d(power, _BANDWIDTH, axis=0)

        scene = []
        for shear in (-_SHEAR, _SHEAR):
            other, width = copy.copy(self), fit.left.shape[1]
            columns = (np.arange(width) + np.rint(shear * self.rows[:, None]).astype(int)) % width
            other.steps, other.known = (
                np.take_along_axis(each, columns, 1) for each in (fit.left, self.known)
            )
            start = _Fit(fit.profile, other.steps, fit.deviation)
            scene.append(spectrum(other.fit(start, segments, fade, measuring=True).profile) ** 2)
        own = spectrum(fit.profile)
        share = smoothed(np.mean(scene, axis=0)) / (smoothed(own**2) + 1e-30)
        kept = own * np.maximum(1 - _CAUTION / self.strength * share, 0)
        knots = fft.idctn(kept, norm="ortho")
        width = _SHADING * math.sqrt(self.strength) * (_SUBPIXELS if self.slope else 1)
        return (knots - ndimage.gaussian_filter1d(knots, width, axis=0)).ravel()

    def variance_left(self, left: np.ndarray, segments: int) -> float:
        """The variance of the stripes that a constant profile has left.

        The scene adds to their mean in a segment, but little to the product of two such means.
        """
        weights = self._weights(left)[0] ** 0.5
        lines = np.rint(places_across(self.rows, self.shape, self.slope)[:, 1:]).astype(int)
        halves = zip(
            *(np.array_split(x, 2 * segments) for x in (lines, weights, left)), strict=True
        )
        size, means = lines.max() + 1, []
        for line, weight, values in halves:
            total = np.bincount(line.ravel(), weight.ravel(), size)
            sums = np.bincount(line.ravel(), (weight * values).ravel(), size)
            means.append(np.diff(sums / np.where(total, total, np.nan)))
        products = np.ma.masked_invalid(np.array(means[2:]) * means[:-2]).mean(axis=0).compressed()
        if not products.size:
            return 0.0
        most = np.quantile(np.abs(products), 1 - _SCENE_LINES)
        return float(products.clip(-most, most).mean()) / 6  # two differences multiply it by 6


def fit_stripes(picture: np.ndarray, angle: float, strength: float) -> Stripes:
    """The stripes of a picture, which has NaN at its missing pixels."""
    is_flat, slope = slope_of(angle)
    upright = picture.T if is_flat else picture
    fitter = _Fitter(upright, slope, strength)
    if not fitter.steps.any():
        return Stripes(np.zeros_like(picture), False)
    fit = fitter.fit(_Fit(np.empty(0), fitter.steps, float(fitter.steps[fitter.known].std())))
    segments = min(_SEGMENTS, len(fitter.rows) // _LEAST_SEGMENT)
    changing = fitter.variance_left(fit.left, segments) if segments > 1 else 0.0
    if changing > _LEAST_FADE * fit.deviation**2:
        fade = changing / max(fit.deviation**2, changing)
        fit = fitter.fit(fit, segments, fade)
    else:
        segments, fade = 0, 1.0
    profile = fitter.without_scene(fit, segments, fade)
    parts = np.array_split(np.arange(len(upright)), math.ceil(picture.size / _MOST_DIFFERENCES))
    v = np.concatenate([_basis(rows, upright.shape, slope, segments) @ profile for rows in parts])
    v = v.reshape(upright.shape).astype(picture.dtype)
    return Stripes(v.T if is_flat else v, segments > 0)

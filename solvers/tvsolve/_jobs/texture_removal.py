"""Separates texture from shapes by relative total variation, with a filter learnt from the texture.

The first rounds are those of `rtv`, with σ and λ set at each pixel by the texture there. They take
all the texture, and some structure with it. The later rounds learn the local spectrum of what was
taken, and subtract only what a Wiener filter of that spectrum passes. Little is then left for total
variation to remove, so λ falls, and edges and letters come back. Each of those rounds is a proximal
gradient step on a TV-Hilbert energy whose filter varies from place to place.

The constants were tuned together, on scenes of known structure and by eye on photographs.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tvsolve._jobs.rounds import FixedStepSolves, model_for
from tvsolve._methods.reweighted import edge_weights
from tvsolve._operators.convolution import gaussian_blur
from tvsolve._operators.resampling import cell_means, interpolated
from tvsolve._operators.short_time import ShortTimeFourier
from tvsolve._operators.transforms import scipy_fft
from tvsolve._problem import Problem
from tvsolve._texture import Texture

_SIGMA, _LEAST_SIGMA = 0.4, 2.3  # of the blur under which a texture cancels: periods, and pixels
_WHITENING = 0.15  # colours in which the texture is faint are stretched by up to 1 over this
_AMPLITUDE_CELLS = 7  # periods across which the median amplitude is taken, to pass over edges
_LEAST_AMPLITUDE = 0.3  # of the typical one, so that plain regions lose their grain too
_FAINTEST = 1e-3  # of the image's contrast

_FIRST_ROUNDS = 3
_FIRST_LAM, _FIRST_EPSILON = 1.5, 0.15  # in amplitudes, the first one times σ
_FIRST_SHADING = 2.7  # in σ: gentle slopes are smoothed over this distance
_FIRST_STEPS = 8  # a round, for each pixel of σ: the later rounds go on from an unfinished solve

_ROUNDS, _STEPS = 5, 20
_LAM = 3.6  # times the local G-norm of what the filter leaves
_EPSILON, _SHADING = 0.5, 4.0  # as in the first rounds
_EDGE_SIGMA, _LEAST_EDGE_SIGMA = 0.25, 0.7  # the blur for the weights: in σ, halved each round
_MOMENTUM = 0.3
_HOP, _LEAST_HOP = 2.2, 8  # half of a window: periods, and pixels
_LEAST_COVERAGE = 0.1  # along each axis, that a window at the edge is taken to have
_NOISE_FLOOR = 0.06  # of the Wiener filter, in squared amplitudes times the period
_LONGEST_PERIOD = 1.4  # in the texture's own: the filter leaves longer ones to the cartoon
_RECURRENCE = 3.0  # a frequency's power counts up to this times its power in a separate window
_PEAK = 0.012  # of a window's whole power: one frequency of an edge or a letter seldom has more
_LOWEST_FREQUENCY = 0.3  # in the texture's own, at which the estimate of the G-norm levels off
_LAM_WINDOWS, _LEAST_LAM = 5, 0.5  # λ is a median over so many windows, and of its typical value


# Faces and lettering add to both measures of the texture. So its amplitude is held to a multiple of
# its median, and λ to a multiple of a low quantile, each taken where the texture shows clearly.
_MOST_AMPLITUDE, _MOST_LAM, _PURE_SHARE = 1.2, 1.1, 0.2


class Separation(NamedTuple):
    u: np.ndarray
    lams: tuple[float, float]  # the typical λ of the first rounds, and of the last
    rounds: tuple[int, int]
    steps: int


def sigma_for(period: float) -> float:
    return max(_SIGMA * period, _LEAST_SIGMA)


def _whitening(detail: np.ndarray) -> np.ndarray:
    """The colour matrix that whitens the texture, making it about as strong in all channels.

    Most textures vary in brightness alone. An edge of hue then stands out, however faint it is.
    """
    samples = detail.reshape(len(detail), -1)[:, :: 1 + detail[0].size // 2**16 | 1].astype(float)
    squares = np.square(samples).sum(axis=0)
    # Strong pixels, such as those at edges, count for no more than typical ones.
    weighted = samples / (squares + np.median(squares) + _FAINTEST**2)
    variances, colours = np.linalg.eigh(weighted @ samples.T)
    relative = variances.clip(0) / variances[-1] if variances[-1] > 0 else np.ones(len(detail))
    return (colours * np.sqrt((1 + _WHITENING**2) / (relative + _WHITENING**2))).T


def _quantile(values: np.ndarray, salience: np.ndarray, share: float) -> float:
    """A quantile weighted by salience. A low one measures the texture without its edges."""
    weights = salience + _FAINTEST**2
    return float(np.quantile(values.ravel(), share, weights=weights.ravel(), method="inverted_cdf"))


def _amplitude(detail: np.ndarray, texture: Texture, weights: Sequence[float]) -> np.ndarray:
    """The local amplitude of a texture at each pixel."""
    from scipy.ndimage import median_filter

    sides = [max(round(2 * sigma_for(texture.period) * weight), 1) for weight in weights]
    power = median_filter(cell_means(np.square(detail).sum(axis=0), sides), _AMPLITUDE_CELLS)
    typical = math.sqrt(np.average(power, weights=cell_means(texture.share, sides)))
    pure = math.sqrt(_quantile(power, cell_means(texture.salience, sides), 0.5))
    amplitude = np.minimum(np.sqrt(power), _MOST_AMPLITUDE * max(pure, typical))
    amplitude = np.maximum(amplitude, max(_LEAST_AMPLITUDE * typical, _FAINTEST))
    return interpolated(amplitude, detail.shape[1:], sides)


class _TextureFilter:
    """A short-time Wiener filter that estimates a texture's local spectrum, and passes it."""

    def __init__(
        self, periods: np.ndarray, amplitude: np.ndarray, period: float, problem: Problem
    ) -> None:
        weights, size = problem.grid.weights, periods.shape
        hops = [
            scipy_fft().next_fast_len(min(math.ceil(max(_HOP * period, _LEAST_HOP) * w), n), True)
            for n, w in zip(size, weights, strict=True)
        ]
        self.transform = transform = ShortTimeFourier(size, hops, problem.threads)
        periods, amplitude = (
            transform.for_windows(transform.at_windows(x)) for x in (periods, amplitude)
        )
        frequencies = transform.frequencies(weights)
        cycles = np.square(np.square(frequencies * (periods * _LONGEST_PERIOD)))
        self.high_pass = cycles / (1 + cycles)
        self.coverage = np.maximum(transform.coverage(), _LEAST_COVERAGE ** len(size))
        coverage = transform.for_windows(self.coverage)
        self.noise_floor = _NOISE_FLOOR * amplitude**2 * periods * coverage
        lowest = _LOWEST_FREQUENCY / periods
        self.inverse_laplacian = (2 * np.pi) ** -2 / (frequencies**2 + lowest**2)

    def _recurring(self, power: np.ndarray) -> np.ndarray:
        """The part of the power that recurs in a nearby window, along every axis.

        A texture's is, and that of a letter, an eye or an edge is not.
        """
        recurring = power.copy()
        for axis in self.transform.window_axes:
            if (count := power.shape[axis]) < 6:  # too few whole windows to compare
                continue
            places = np.arange(count)  # windows two apart share no pixel; the outermost are cut
            before = power.take(np.where(places < 3, places + 2, places - 2), axis)
            after = power.take(np.where(places > count - 4, places - 2, places + 2), axis)
            np.maximum(before, after, out=before)
            before *= _RECURRENCE
            np.minimum(recurring, before, out=recurring)
        return recurring

    def _in_peaks(self, power: np.ndarray) -> np.ndarray:
        """The power in sharp peaks of a window's spectrum, as even a small patch of weave has."""
        means = self.transform.for_windows(self.transform.window_means(power))
        return power - np.float32(_PEAK * power.size / means.size) * means

    def __call__(self, removed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Extract the texture from `removed`, and estimate the rest's G-norm in each window."""
        texture, flux = np.empty_like(removed), 0
        for channel, passed in zip(removed, texture, strict=True):
            coefficients = self.transform.forward(channel)
            power = np.square(np.abs(coefficients))
            stopped = np.maximum(self._recurring(power), self._in_peaks(power))
            stopped *= self.high_pass
            stopped += self.noise_floor
            np.divide(self.noise_floor, stopped, out=stopped)
            for factor in (stopped, stopped, self.inverse_laplacian):
                power *= factor
            flux = flux + self.transform.window_means(power)
            coefficients *= 1 - stopped
            passed[...] = self.transform.inverse(coefficients)
        return texture, np.sqrt(flux / self.coverage)


def separate(problem: Problem, textures: Sequence[Texture], strength: float) -> Separation:
    """Remove the texture from a float32 NumPy image whose contrast is about 1."""
    from scipy.ndimage import median_filter

    weights, size = problem.grid.weights, problem.shape[1:]

    def blurred(image: np.ndarray, sigma: float) -> np.ndarray:
        return gaussian_blur(image, [sigma * weight for weight in weights])

    def mixed(parts: Sequence[np.ndarray | float]) -> np.ndarray:
        first, *others = (t.share * part for t, part in zip(textures, parts, strict=True))
        return sum(others, first)

    def recoloured(matrix: np.ndarray, image: np.ndarray) -> np.ndarray:
        return np.tensordot(matrix.astype(np.float32), image, 1)

    def solved(
        data: np.ndarray, lam: float, shading: float, edges: Sequence[np.ndarray], steps: int
    ) -> np.ndarray:
        weighted = problem.with_data(data, edge_weights(work, *map(work.copy, edges)))
        model = model_for(weighted, "huber", epsilon=lam / shading**2)
        return rounds.run(weighted, model, lam, steps)

    work, rounds = problem.workspace("float32"), FixedStepSolves()
    sigmas = [sigma_for(texture.period) for texture in textures]
    details = [problem.f - blurred(problem.f, sigma) for sigma in sigmas]
    colours = _whitening(mixed(details))
    f, details = recoloured(colours, problem.f), [recoloured(colours, d) for d in details]
    amplitude = mixed([_amplitude(d, t, weights) for d, t in zip(details, textures, strict=True)])
    periods = mixed([texture.period for texture in textures])
    period = math.exp(np.average(np.log(periods), weights=amplitude**2))
    sigma = sigma_for(period)

    lams = _FIRST_LAM * mixed(sigmas) * amplitude
    first_lam, smooth = float(np.median(lams)), f - mixed(details)
    del details
    for done in range(_FIRST_ROUNDS):
        edges = smooth, _FIRST_EPSILON * amplitude, lams / first_lam
        steps = math.ceil(_FIRST_STEPS * max(sigmas) * max(strength, 1) ** 0.5)
        u = solved(f, strength * first_lam, _FIRST_SHADING * sigma, edges, steps)
        if done + 1 < _FIRST_ROUNDS:
            smooth = mixed([blurred(u, each / 2 ** (done + 1)) for each in sigmas])

    texture_filter, ahead = _TextureFilter(periods, amplitude, period, problem), u
    at_windows = texture_filter.transform.at_windows
    by_window = [(at_windows(t.share), at_windows(t.salience)) for t in textures]
    for done in range(_ROUNDS):
        texture, flux = texture_filter(f - ahead)
        flux = median_filter(flux, _LAM_WINDOWS)
        typical = max(float(np.median(flux)), _FAINTEST**2)
        most = sum(share * _quantile(flux, salience, _PURE_SHARE) for share, salience in by_window)
        relative = np.maximum(np.minimum(flux, _MOST_LAM * most) / typical, _LEAST_LAM)
        edges = (
            blurred(u, max(_EDGE_SIGMA * sigma / 2**done, _LEAST_EDGE_SIGMA)),
            _EPSILON * amplitude,
            interpolated(relative, size, texture_filter.transform.hops, centred=False),
        )
        lam = strength * _LAM * typical
        before, u = u, solved(f - texture, lam, _SHADING * sigma, edges, _STEPS)
        ahead = u + _MOMENTUM * (u - before)
    u = recoloured(np.linalg.inv(colours), u)
    return Separation(u, (strength * first_lam, lam), (_FIRST_ROUNDS, _ROUNDS), rounds.steps)

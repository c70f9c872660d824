"""A model of an image's noise, fitted to that image alone."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvsolve._arrays import Array, to_host
from tvsolve._frame import planar
from tvsolve._selection.blocks import Blocks, noisy_blocks, plateaus, quietest
from tvsolve._selection.counts import poisson_line
from tvsolve._selection.noise_level import VarianceLine, measured_band, variance_line
from tvsolve._selection.noise_spectrum import (
    QUIET_SHARE,
    Correlations,
    block_spectrum,
    correlate,
    neighbour_correlations,
)

# The detail of photographs under independent noise of 0.02 shows up to half of this.
_LEAST_CHANNEL_CORRELATION = 0.3
_MOST_COUPLED_CHANNELS = 16  # more are taken as independent: the matrix is stored with each chain
_SHOWN_QUANTILES = np.linspace(0.005, 0.995, 9)


def _channel_correlations(channels: Sequence[Blocks], spectrum: np.ndarray) -> Correlations:
    """The correlation matrix of the channels' noise; empty where they may be independent."""
    places = channels[0].places
    for each in channels[1:]:
        places = np.intersect1d(places, each.places)
    if len(places) < channels[0].overlap * len(channels):
        return ()
    band = measured_band(spectrum)
    shared = np.stack([c.coefficients[np.searchsorted(c.places, places)] for c in channels])
    activity = (shared[:, :, ~band] ** 2).sum(axis=(0, 2))
    (quiet,) = quietest([np.arange(len(places))], activity, QUIET_SHARE)
    samples = shared[:, quiet][:, :, band].reshape(len(channels), -1)
    if not samples.std(axis=1).all():
        return ()
    matrix = np.corrcoef(samples)
    coupled = np.abs(np.triu(matrix, 1)).max() >= _LEAST_CHANNEL_CORRELATION
    return tuple(map(tuple, matrix.tolist())) if coupled else ()


@dataclass(frozen=True)
class Noise:
    """Noise whose variance is linear in the signal, and which may be correlated.

    That covers white Gaussian noise, photon counts, and their sum after a camera's own filters.
    Images are (C, *space) NumPy arrays, with NaN for missing pixels.

    Attributes
    ----------
    lines
        The variance of each channel, against the level of the signal.
    neighbours
        For each spatial axis, the correlation at distances of 1, 2, ... pixels. Empty if white.
    channels
        The correlation matrix of the channels. Empty if they are independent.
    fitted
        Whether it was estimated. Only then do padding and saturated areas count as noiseless.
    counts
        Whether the values are Poisson counts. The gain of each line is then the value of one.
    """

    lines: tuple[VarianceLine, ...]
    neighbours: Correlations = ()
    channels: Correlations = ()
    fitted: bool = True
    counts: bool = False

    @classmethod
    def white(cls, sigma: float, channels: int) -> Noise:
        return cls((VarianceLine(sigma**2),) * channels, fitted=False)

    @classmethod
    def fit(cls, planes: np.ndarray) -> Noise:
        found = [noisy_blocks(plane) for plane in planes]
        noisy = [blocks for blocks in found if blocks]
        alike = len({blocks.shape for blocks in noisy}) == 1
        neighbours = neighbour_correlations(noisy) if alike else ()
        if not neighbours and len(noisy) == len(found):
            laws = [poisson_line(*pair) for pair in zip(planes, noisy, strict=True)]
            if all(laws):
                return cls(tuple(filter(None, laws)), counts=True)
        lines = tuple(
            variance_line(blocks, block_spectrum(neighbours, blocks.shape))
            if blocks
            else VarianceLine()
            for blocks in found
        )
        if not (alike and 1 < len(noisy) == len(found) <= _MOST_COUPLED_CHANNELS):
            return cls(lines, neighbours)
        spectrum = block_spectrum(neighbours, noisy[0].shape)
        return cls(lines, neighbours, _channel_correlations(noisy, spectrum))

    @classmethod
    def restored(cls, record: Mapping[str, Any]) -> Noise:
        neighbours, channels = (tuple(map(tuple, record[k])) for k in ("neighbours", "channels"))
        lines = tuple(VarianceLine(*line) for line in record["lines"])
        return cls(
            lines, neighbours, channels, record.get("fitted", True), record.get("counts", False)
        )

    @property
    def correlation_area(self) -> float:
        """The power at low frequencies over the variance: 1 for white noise."""
        return math.prod(max(1 + 2 * sum(lags), 1.0) for lags in self.neighbours)

    def variance(self, planes: np.ndarray) -> np.ndarray:
        """The variance of each pixel, which is 0 where it is missing.

        The noisy value stands in for the level of the signal. That is unbiased, since the variance
        is linear, and is the weight that Hudson's identity (1978) asks for with Poisson counts.
        """
        lines = zip(planes, self.lines, strict=True)
        return np.where(self._noisy(planes), np.stack([line.at(p) for p, line in lines]), 0)

    def _noisy(self, planes: np.ndarray) -> np.ndarray:
        known = ~np.isnan(planes)
        return known & ~np.stack([plateaus(plane) for plane in planes]) if self.fitted else known

    def sigma(self, planes: np.ndarray) -> float:
        """The root mean square of the noise, over the pixels that have any."""
        variances = [
            line.at(plane[~np.isnan(plane) & ~plateaus(plane)]).mean(dtype=float)
            if line.gain
            else line.variance
            for plane, line in zip(planes, self.lines, strict=True)
            if line.variance
        ]
        return math.sqrt(np.mean(variances)) if variances else 0.0

    def correlated(self, white: np.ndarray) -> np.ndarray:
        """Give white noise of unit variance the correlations of this noise."""
        if self.channels:
            values, vectors = np.linalg.eigh(np.array(self.channels))
            root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
            white = np.tensordot(root.astype(white.dtype), white, 1)
        return correlate(white, self.neighbours)

    def record(self, planes: np.ndarray) -> dict[str, Any]:
        """The model as JSON values, with what a reader needs to show it."""
        known = [plane[~np.isnan(plane)] for plane in planes]
        levels = [np.quantile(values, _SHOWN_QUANTILES).astype(float) for values in known]
        sigmas = [np.sqrt(line.at(at)) for line, at in zip(self.lines, levels, strict=True)]
        sigma = self.sigma(planes)
        return {
            "summary": self._summary(sigma, np.array(sigmas)),
            "sigma": sigma,
            "levels": [each.tolist() for each in levels],
            "sigmas": [each.tolist() for each in sigmas],
            "lines": [list(line) for line in self.lines],
            "neighbours": [list(lags) for lags in self.neighbours],
            "channels": [list(row) for row in self.channels],
            "counts": self.counts,
        }

    def _summary(self, sigma: float, sigmas: np.ndarray) -> str:
        if not sigma:
            return "No noise was found."
        text = f"The noise has a deviation of {sigma:.3g}"
        if any(line.gain for line in self.lines):
            dark, bright = np.sqrt(np.mean(sigmas**2, axis=0))[[0, -1]]
            text += f" overall: {dark:.3g} in the darkest parts and {bright:.3g} in the brightest"
        nearest = [lags[0] for lags in self.neighbours if lags]
        if nearest:
            text += f". Neighbouring pixels have a correlation of up to {max(nearest):.2f}."
        else:
            text += ", and is independent between pixels."
        if self.counts:
            text += f" The values are photon counts, and one count is {self.lines[0].gain:.3g}."
        if self.channels:
            between = np.abs(np.triu(self.channels, 1)).max()
            text += f" The channels have a correlation of up to {between:.2f}."
        return text


def estimate_noise(f: Array, *, channel_axis: int | None = None, axes: str | None = None) -> float:
    """The standard deviation of the noise in `f`, from `f` alone.

    The noise may grow with the signal, as photon noise does, and may be correlated between
    neighbouring pixels; the result is then its root mean square over the image. It is measured in
    the quietest blocks of 8 pixels a side, at each level of brightness. Missing pixels, padding
    and saturated areas are passed over.

    Parameters
    ----------
    f, channel_axis, axes
        As for `decompose`.

    References
    ----------
    Ponomarenko, Lukin, Zriakhov, Kaarna and Astola (2007), "An automatic approach to lossy
    compression of AVIRIS images", for the choice of blocks. Foi, Trimeche, Katkovnik and
    Egiazarian (2008), "Practical Poissonian-Gaussian noise modeling and fitting for single-image
    raw-data", for the linear variance.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> f = np.random.default_rng(0).normal(0.5, 0.1, (128, 128))
    >>> round(tvsolve.estimate_noise(np.pad(f, 64)), 2)
    0.1
    """
    planes = to_host(planar(f, channel_axis, "f", axes, timed=True)[0])
    return Noise.fit(planes).sigma(planes)

"""The short-time Fourier transform, which gives the spectrum around each place in an image."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tvsolve._operators.transforms import scipy_fft


def _window(hop: int, ndim: int) -> np.ndarray:
    """A sine window along the second of `ndim` axes. The squares of its two halves sum to 1."""
    window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32)
    return window.reshape(-1, *[1] * (ndim - 2))


class ShortTimeFourier:
    """The Fourier transforms of windows that overlap by half, on one NumPy channel of any rank.

    Coefficients have two axes for each of the image's, from the last to the first: the window, and
    the frequency. `inverse` undoes `forward` exactly, and is its adjoint up to a factor. White
    noise gives coefficients of its own variance.
    """

    def __init__(self, size: Sequence[int], hops: Sequence[int], threads: int = 1) -> None:
        self.size, self.hops, self.threads = tuple(size), tuple(hops), threads
        self.counts = tuple(-(-n // hop) + 1 for n, hop in zip(size, hops, strict=True))
        self.frequency_axes = tuple(range(1, 2 * len(size), 2))
        self.window_axes = tuple(range(0, 2 * len(size), 2))

    def forward(self, channel: np.ndarray) -> np.ndarray:
        values, fft = channel * np.float32(np.prod(self.hops) ** -0.5), scipy_fft()
        for axis, (hop, count) in enumerate(zip(self.hops, self.counts, strict=True)):
            values = np.moveaxis(values, 2 * axis, 0)
            padded = np.zeros(((count + 1) * hop, *values.shape[1:]), values.dtype)
            padded[hop : hop + len(values)] = values
            pieces = np.moveaxis(sliding_window_view(padded, 2 * hop, axis=0)[::hop], -1, 1)
            pieces = np.multiply(pieces, _window(hop, pieces.ndim), order="C")
            transform = fft.fft if axis else fft.rfft
            values = transform(pieces, axis=1, overwrite_x=True, workers=self.threads)
        return values

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        """Reconstruct the channel, overwriting the coefficients."""
        values, fft = coefficients, scipy_fft()
        for axis, hop in reversed(list(enumerate(self.hops))):
            transform = fft.ifft if axis else fft.irfft
            pieces = transform(values, 2 * hop, axis=1, overwrite_x=True, workers=self.threads)
            pieces *= _window(hop, pieces.ndim)
            joined = (pieces[:-1, hop:] + pieces[1:, :hop]).reshape(-1, *pieces.shape[2:])
            values = np.moveaxis(joined[: self.size[axis]], 0, 2 * axis)
        return values * np.float32(np.prod(self.hops) ** 0.5)

    def coverage(self) -> np.ndarray:
        """The share of each window's energy that lies within the image."""
        shares = []
        for n, hop, count in zip(self.size, self.hops, self.counts, strict=True):
            places = np.add.outer(hop * np.arange(-1, count - 1), np.arange(2 * hop))
            shares.append(((places >= 0) & (places < n)) @ _window(hop, 2) ** 2 / hop)
        return functools.reduce(np.multiply.outer, shares)

    def frequencies(self, weights: Sequence[float]) -> np.ndarray:
        """The length of each frequency in cycles a pixel, given the weights of the grid's axes."""
        lines = [
            (np.fft.fftfreq if axis else np.fft.rfftfreq)(2 * hop) * weight
            for axis, (hop, weight) in enumerate(zip(self.hops, weights, strict=True))
        ]
        lengths = np.sqrt(sum(line**2 for line in np.ix_(*reversed(lines))))
        return np.expand_dims(lengths.astype(np.float32), self.window_axes)

    def at_windows(self, values: np.ndarray) -> np.ndarray:
        """Sample an array of the image's size at the centre of each window."""
        sides = zip(self.size, self.hops, self.counts, strict=True)
        centres = np.ix_(*(np.minimum(np.arange(count) * hop, n - 1) for n, hop, count in sides))
        return values[centres]

    def for_windows(self, values: np.ndarray) -> np.ndarray:
        """Reshape per-window values to broadcast against the coefficients."""
        return np.expand_dims(values.T, self.frequency_axes)

    def window_means(self, values: np.ndarray) -> np.ndarray:
        """The mean over each window's frequencies, with an axis for each of the image's."""
        for axis in reversed(self.frequency_axes):
            values = values.mean(axis=axis)
        return values.T

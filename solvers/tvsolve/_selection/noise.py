"""The level of Gaussian noise in an image, from that image alone."""

from __future__ import annotations

import math

import numpy as np

from tvsolve._arrays import Array, planar, to_host

_PATCH = 7
_MOST_PATCHES = 100_000


def _patches(planes: np.ndarray) -> np.ndarray:
    """Overlapping patches as rows. Channels stay together: pictures correlate them, noise not."""
    channels, height, width = planes.shape
    side = _PATCH if channels == 1 else 5 if channels <= 4 else 2
    while side > 1 and height * width < 40 * channels * side**2:
        side -= 1
    window = (min(side + 1, height), min(side + 1, width))
    windows = np.lib.stride_tricks.sliding_window_view(planes, window, axis=(1, 2))
    stride = math.ceil(math.sqrt(height * width / _MOST_PATCHES))
    rows = np.moveaxis(windows[:, ::stride, ::stride], 0, 2)
    return rows.reshape(-1, channels * window[0] * window[1]).astype(float)


def estimate_noise(f: Array, *, channel_axis: int | None = None) -> float:
    """The standard deviation of the white Gaussian noise in `f`.

    A picture fills only a few principal components of its patches, and noise fills all of them
    equally. So the variance is the mean of the smallest eigenvalues, taken as far up as their
    mean does not exceed their median (Chen, Zhu and Heng, "An efficient statistical method for
    image noise level estimation").
    """
    rows = _patches(to_host(planar(f, channel_axis, "f")[0]))
    rows -= rows.mean(axis=0)
    spectrum = np.linalg.eigvalsh(rows.T @ rows / max(len(rows) - 1, 1)).clip(min=0)
    while spectrum.mean() > np.median(spectrum):
        spectrum = spectrum[:-1]
    return math.sqrt(spectrum.mean())

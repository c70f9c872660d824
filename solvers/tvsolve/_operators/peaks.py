"""Finds the waves that dominate an image's middle and high frequencies."""

from __future__ import annotations

import numpy as np

_LOWEST = 0.06  # cycles a pixel; below this, an image is mostly shapes
_MOST_WAVES = 3
_LEAST_PEAK = 0.4  # of the first peak's height, for another to count
_APART = 0.08  # cycles a pixel between two peaks
_SMOOTHING = 0.008  # cycles a pixel


def dominant_waves(planes: np.ndarray) -> tuple[list[float], list[float]]:
    """The strongest spectral peaks: frequencies, and degrees from the x axis toward later rows."""
    from scipy import ndimage

    _, height, width = planes.shape
    # Without a window, the image's edges would be the strongest waves.
    window = np.outer(*(np.hanning(n + 2)[1:-1] ** 0.5 for n in (height, width)))
    centred = planes - planes.mean(axis=(1, 2), keepdims=True)
    power = (np.abs(np.fft.fft2(centred * window)) ** 2).sum(axis=0)
    y, x = np.meshgrid(np.fft.fftfreq(height), np.fft.fftfreq(width), indexing="ij")
    radius = np.hypot(y, x)
    # The power of shapes falls at least as the square of the frequency: level it.
    power = ndimage.gaussian_filter(
        power * radius**2, (_SMOOTHING * height, _SMOOTHING * width), mode="wrap"
    )
    power[radius < _LOWEST] = 0
    frequencies: list[float] = []
    angles: list[float] = []
    least = _LEAST_PEAK * power.max()
    while len(angles) < _MOST_WAVES and power.max() > least:
        peak = np.unravel_index(power.argmax(), power.shape)
        frequencies.append(float(radius[peak]))
        angles.append(float(np.degrees(np.arctan2(y[peak], x[peak])) % 180))
        for sign in (1, -1):
            offsets = ((axis - sign * axis[peak] + 0.5) % 1 - 0.5 for axis in (y, x))
            power[np.hypot(*offsets) < _APART] = 0
    return frequencies or [0.25], angles or [0.0]

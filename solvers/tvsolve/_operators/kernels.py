"""Blur kernels, from a name or an array."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tvsolve._arrays import to_host
from tvsolve._errors import one_of

_WIDEST = 1001
_SUBPIXELS = 16


def _offsets(radius: float) -> np.ndarray:
    if not 0 < radius < _WIDEST / 2:
        raise ValueError(f"blur must have a positive size, and span at most {_WIDEST} pixels")
    return np.arange(-math.ceil(radius), math.ceil(radius) + 1.0)


def _gaussian(sigma: float = 1.0) -> np.ndarray:
    profile = np.exp(-0.5 * (_offsets(3 * sigma) / sigma) ** 2)
    return np.outer(profile, profile)


def _box(width: float = 3) -> np.ndarray:
    if width % 1 or not 1 <= width <= _WIDEST:
        raise ValueError(f"the width of a box blur must be a whole number from 1 to {_WIDEST}")
    return np.ones((int(width), int(width)))


def _disc(radius: float = 2.0) -> np.ndarray:
    offsets = _offsets(radius)
    return np.clip(radius + 0.5 - np.hypot(offsets[:, None], offsets), 0, 1)


def _motion(length: float = 9.0, angle: float = 0.0) -> np.ndarray:
    radius = len(_offsets(length / 2)) // 2
    count = _SUBPIXELS * math.ceil(length)
    along = ((np.arange(count) + 0.5) / count - 0.5) * length
    y, x = (np.rint(along * way(math.radians(angle))).astype(int) for way in (math.sin, math.cos))
    kernel = np.zeros((2 * radius + 1, 2 * radius + 1))
    np.add.at(kernel, (y + radius, x + radius), 1)
    rows, columns = np.abs(y).max(), np.abs(x).max()
    return kernel[radius - rows : radius + rows + 1, radius - columns : radius + columns + 1]


_NAMED: dict[str, Callable[..., np.ndarray]] = {
    "gaussian": _gaussian,
    "box": _box,
    "disc": _disc,
    "motion": _motion,
}


def matrix(name: str, value: Any) -> np.ndarray:
    """A copy, in float64, of a finite 2-D array of real numbers."""
    try:
        array = to_host(value)
    except ValueError:
        array = np.empty(0)
    if array.dtype.kind not in "biuf" or array.ndim != 2 or not array.size:
        raise ValueError(f"{name} must be a 2-D array of real numbers, with rows of equal length")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has NaN or infinite entries: replace them")
    return array.astype(float)


def blur_kernel(spec: Any) -> np.ndarray:
    """A blur kernel as a 2-D float64 array.

    Parameters
    ----------
    spec
        `gaussian:SIGMA`, `box:WIDTH`, `disc:RADIUS` or `motion:LENGTH:ANGLE`, each of which sums
        to 1, and whose numbers may be left out. Or any 2-D array with a positive sum, which is
        used as it is. Its centre is the entry `(rows // 2, columns // 2)`.

    Examples
    --------
    >>> import tvsolve
    >>> tvsolve.blur_kernel("box:2")
    array([[0.25, 0.25],
           [0.25, 0.25]])
    """
    if isinstance(spec, str):
        name, *texts = spec.split(":")
        make = _NAMED[one_of("blur", name, _NAMED)]
        try:
            sizes = [float(text) for text in texts]
        except ValueError:
            sizes = [math.nan]
        if len(sizes) > make.__code__.co_argcount or not np.isfinite(sizes).all():
            raise ValueError(f"blur {spec!r} must be written like gaussian:1.5 or motion:9:30")
        kernel = make(*sizes)
        return kernel / kernel.sum()
    kernel = matrix("blur", spec)
    if not kernel.sum() > 1e-9 * np.abs(kernel).sum():
        raise ValueError(f"blur sums to {kernel.sum():g}: give a kernel that sums to about 1")
    return kernel

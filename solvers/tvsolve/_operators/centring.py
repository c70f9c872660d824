"""Finds a blur kernel whose origin is not where a convolution takes it to be."""

from __future__ import annotations

import math

import numpy as np

_SYMMETRIC = 0.9  # the correlation of a spot with itself, turned about its centre
_OFF_CENTRE = 0.75  # pixels; the middle of an even side is half a pixel from a kernel's centre
_GROUND = 0.1  # the quantile of the entries that stands for a PSF's dark ground


def centroid(light: np.ndarray) -> np.ndarray:
    others = (tuple(np.delete(range(light.ndim), axis)) for axis in range(light.ndim))
    profiles = (light.sum(axis=axes) for axes in others)
    return np.array([np.arange(len(each)) @ each for each in profiles]) / light.sum()


def _second_moment(light: np.ndarray) -> float:
    lines = (
        np.square(np.arange(n) - at) for n, at in zip(light.shape, centroid(light), strict=True)
    )
    return float((sum(np.ix_(*lines)) * light).sum() / light.sum())


def is_in_fft_order(psf: np.ndarray) -> bool:
    """Whether a PSF is centred on its first corner, and wraps around to the others."""
    if min(n for n in (*psf.shape, math.inf) if n > 1) < 4:
        return False
    light = np.square((psf - np.quantile(psf, _GROUND)).clip(0))
    if not light.flat[0] > light.max() / 4:  # noise can move the peak to a neighbour
        return False
    return _second_moment(np.fft.fftshift(light)) <= _second_moment(light) / 2


def is_spot(light: np.ndarray) -> bool:
    """Whether a PSF looks the same when it is turned about its centroid."""
    from scipy import ndimage

    turned = ndimage.affine_transform(light, -np.ones(light.ndim), 2 * centroid(light), order=1)
    return bool((light * turned).sum() > _SYMMETRIC * np.square(light).sum())


def is_off_centre(light: np.ndarray) -> bool:
    """Whether a PSF's origin is clearly not its middle.

    The path of a shaking camera has no centre of its own, so it keeps the one that it came with.
    """
    offset = centroid(light) - np.array(light.shape) // 2
    if np.abs(offset).max() < _OFF_CENTRE:
        return False
    return is_spot(light) or np.square(offset).sum() >= 4 * _second_moment(light)


def centring_warning(kernel: np.ndarray) -> str | None:
    """A warning, to follow the kernel's name, if its origin seems to be misplaced."""
    if is_in_fft_order(kernel):
        return (
            "seems to be in FFT order, with its centre in a corner, which ruins the result: "
            "centre it with numpy.fft.fftshift, or use deblur, which does so itself"
        )
    if is_off_centre(light := kernel.clip(0)):
        offset = tuple((centroid(light) - np.array(light.shape) // 2).round(1).tolist())
        return (
            f"lies {offset} pixels off its centre, which shifts the result: "
            "crop it evenly around its peak, or use deblur, which centres it"
        )
    return None

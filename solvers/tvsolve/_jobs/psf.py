"""Turns a point spread function (PSF), as it was measured or saved, into a blur kernel."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tvsolve._frame import Frame

_SMALLEST_MEASURED = 7  # the side from which a PSF's border can be told from its peak
_FAR_SHARE = 0.1  # of the entries: those furthest from the middle show the background
_FLAT = 0.05  # the rise from the border to the next entries inward, as a share of a background
_STANDARD_ERRORS = 3.0
_NEGLIGIBLE = 0.01  # as a share of the sum: a background that holds less is left
_TAIL = 2e-4  # of the sum, which is cut off along each axis
_SYMMETRIC = 0.9  # the correlation of a spot with itself, turned about its centre
_OFF_CENTRE = 0.75  # pixels; the middle of an even side is half a pixel from a kernel's centre
_MOST_COLOURS = 4


class Kernel(NamedTuple):
    taps: np.ndarray  # they sum to 1
    changes: list[str]  # what was done to the PSF, as clauses

    @property
    def note(self) -> str:
        """A sentence that lists the changes to the PSF, or "" if there are none."""
        done = ", and ".join(self.changes)
        return f"To make a kernel of the PSF, {done}." if done else ""


def _far_entries(psf: np.ndarray) -> np.ndarray:
    distances = np.ravel(sum(np.ix_(*(np.linspace(-1, 1, n) ** 2 for n in psf.shape))))
    return psf.ravel()[distances >= np.quantile(distances, 1 - _FAR_SHARE)]


def background(psf: np.ndarray) -> float:
    """Estimate a PSF's constant background, such as a camera's offset; 0 if negligible."""
    if min(psf.shape[-2:]) < _SMALLEST_MEASURED:
        return 0.0
    from_ends = (np.minimum(range(n), range(n)[::-1]) for n in psf.shape[-2:])
    depths = np.minimum.reduce(np.broadcast_arrays(*np.ix_(*from_ends)))
    border, inner, far = psf[..., depths == 0], psf[..., depths == 1], _far_entries(psf)
    low, middle, high = np.quantile(border, [0.1, 0.5, 0.9])
    chance = _STANDARD_ERRORS * far.std() * math.sqrt(2 / inner.size)
    level = float(far.mean())
    is_even = high - low < middle / 2 or abs(inner.mean() - level) < _FLAT * abs(level) + chance
    stands_out = psf.max() - level > max(_STANDARD_ERRORS * (high - low), _FLAT * abs(level))
    matters = abs(level) * psf.size > _NEGLIGIBLE * abs(psf.sum())
    is_usual = abs(middle - level) < abs(level) / 2  # a line of motion ends in the corners
    return level if is_even and is_usual and stands_out and matters else 0.0


def _with_axes_of(psf: np.ndarray, frame: Frame, changes: list[str]) -> np.ndarray:
    ndim = frame.grid.ndim
    if psf.ndim > ndim:
        psf = psf.squeeze(tuple(np.flatnonzero(np.equal(psf.shape, 1))[: psf.ndim - ndim]))
    if psf.ndim == 3 and ndim == 2:
        if psf.shape[-1] <= _MOST_COLOURS:
            changes.append("its colours were averaged")
            return psf[..., :3].mean(axis=-1)
        focus = int(psf.max(axis=(1, 2)).argmax())
        changes.append(f"slice {focus} of its stack, the sharpest, was taken")
        return psf[focus]
    if psf.ndim == 2 and ndim == 3:
        return np.expand_dims(psf, frame.spatial.index("z"))
    if psf.ndim != ndim:
        raise ValueError(f"psf has shape {psf.shape}: give it an axis for each of {frame.spatial}")
    return psf


def _from_fft_order(psf: np.ndarray, changes: list[str]) -> np.ndarray:
    """Centre a PSF that is in FFT order, with its peak in the first corner."""
    shifted = np.fft.fftshift(psf)
    light = np.square(psf - np.median(psf))
    if psf.argmax() or min(n for n in (*psf.shape, math.inf) if n > 1) < 4 or not light.any():
        return psf
    moved = np.square(shifted - np.median(psf))
    if _second_moment(moved) > _second_moment(light) / 2:
        return psf
    changes.append("it was moved from its corner, as in FFT order, to its centre")
    return shifted


def _centroid(light: np.ndarray) -> np.ndarray:
    return np.tensordot(np.indices(light.shape), light, light.ndim) / light.sum()


def _second_moment(light: np.ndarray) -> float:
    offsets = np.moveaxis(np.indices(light.shape), 0, -1) - _centroid(light)
    return float((np.square(offsets).sum(axis=-1) * light).sum() / light.sum())


def _without_noise(psf: np.ndarray) -> np.ndarray:
    """Zero the noise far from a measured PSF's peak, which would add up to a false halo."""
    from scipy import ndimage

    far = _far_entries(psf)
    if (far < 0).mean() < 0.2 or max(psf.shape) < _SMALLEST_MEASURED:  # noise has both signs
        return psf
    smooth = ndimage.gaussian_filter(psf, 1)
    floor = _STANDARD_ERRORS * far.std() / (4 * math.pi) ** (sum(n > 1 for n in psf.shape) / 4)
    patches = ndimage.label(smooth > floor, np.ones((3,) * psf.ndim))[0]
    if not (peak := patches.flat[smooth.argmax()]):
        raise ValueError("psf has no peak above its noise: give the image of one bright point")
    return np.where(patches == peak, psf.clip(0), 0)


def _window(psf: np.ndarray, centre: np.ndarray, reaches: list[int]) -> np.ndarray:
    padded = np.pad(psf, [(reach, reach) for reach in reaches])
    return padded[tuple(slice(c, c + 2 * r + 1) for c, r in zip(centre, reaches, strict=True))]


def _centre(psf: np.ndarray, changes: list[str]) -> np.ndarray:
    """The index of a PSF's origin: its middle, unless its centroid is clearly elsewhere.

    The path of a shaking camera has no centre of its own, so it keeps the one that it came with.
    """
    middle, light = np.array(psf.shape) // 2, psf.clip(0)
    centroid = _centroid(light)
    if np.abs(centroid - middle).max() < _OFF_CENTRE:
        return middle
    from scipy import ndimage

    turned = ndimage.affine_transform(light, -np.ones(psf.ndim), 2 * centroid, order=1)
    is_spot = (light * turned).sum() > _SYMMETRIC * np.square(light).sum()
    if not is_spot and np.square(centroid - middle).sum() < 4 * _second_moment(light):
        return middle
    centre = np.rint(centroid).astype(int)
    changes.append(f"it was centred, by a shift of {tuple((middle - centre).tolist())} pixels")
    return centre


def _support_radius(psf: np.ndarray, axis: int, centre: int) -> int:
    """The radius along an axis that holds all but a negligible tail of the PSF."""
    profile = np.abs(np.moveaxis(psf, axis, 0)).reshape(psf.shape[axis], -1).sum(axis=1)
    by_distance = np.bincount(np.abs(np.arange(len(profile)) - centre), profile)
    return int(np.searchsorted(by_distance.cumsum(), (1 - _TAIL) * profile.sum()))


def kernel_from(psf: np.ndarray, frame: Frame) -> Kernel:
    """Convert a PSF, in any units and of any size, to a kernel for an image in this frame."""
    changes: list[str] = []
    psf = _from_fft_order(_with_axes_of(psf, frame, changes), changes)
    z_first = np.moveaxis(psf, frame.spatial.index("z"), 0) if psf.ndim == 3 else psf
    if level := background(z_first):
        changes.append(f"a background of {level / psf.max():.1%} of its peak was subtracted")
    psf = _without_noise(psf - level)
    if not psf.sum() > 1e-9 * np.abs(psf).sum():
        raise ValueError(f"psf sums to {psf.sum():g}: give a bright spot on a dark ground")
    centre = _centre(psf, changes)
    taps = _window(psf, centre, [_support_radius(psf, axis, at) for axis, at in enumerate(centre)])
    return Kernel(taps / taps.sum(), changes)

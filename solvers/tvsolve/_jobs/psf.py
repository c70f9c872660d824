"""Turns a point spread function (PSF), as it was measured or saved, into a blur kernel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tvsolve._frame import Frame
from tvsolve._operators.centring import centroid, is_in_fft_order, is_off_centre, is_spot

_SMALLEST_MEASURED = 7  # the side from which a PSF's border can be told from its peak
_FAR_SHARE = 0.1  # of the entries: those furthest from the middle show the background
_FLAT = 0.05  # the rise from the border to the next entries inward, as a share of a background
_STANDARD_ERRORS = 3.0
_NEGLIGIBLE = 0.01  # as a share of the sum: a background that holds less is left
_TAIL = 2e-4  # of the sum, which is cut off along each axis
_LEAST_SHIFT = 0.1  # pixels: a bead that is nearer to a pixel's centre is not interpolated
_WIDEST = 2**24  # entries of a PSF after it is resampled
_MOST_COLOURS = 4
_NEARLY_SYMMETRIC = 0.04  # of a bead's norm: its noise and its interpolation leave that much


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
    # With no noise, nothing lies below a background, whereas a computed haze has dark rings.
    if np.array_equal(psf, psf[..., ::-1, ::-1]) and psf.min() < level - _FLAT * abs(level):
        return 0.0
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


def _origin(psf: np.ndarray, is_measured: bool, changes: list[str]) -> np.ndarray:
    """The place of a PSF's origin: its middle, or its centroid if that is clearly the origin.

    A bead lies anywhere within a pixel, whereas a computed PSF near its middle is taken as meant.
    """
    middle, light = np.array(psf.shape) // 2, psf.clip(0)
    if not (is_off_centre(light) or (is_measured and is_spot(light))):
        return middle
    origin = centroid(light)
    nearest = np.rint(origin)
    origin = np.where(is_spot(light) & (abs(origin - nearest) > _LEAST_SHIFT), origin, nearest)
    if (shift := middle - origin).any():
        shown = ", ".join(f"{each:.1f}".removesuffix(".0") for each in shift)
        changes.append(f"it was centred, by a shift of ({shown}) pixels")
    return origin


def _rebinned(psf: np.ndarray, origin: np.ndarray, zooms: Sequence[float]) -> np.ndarray:
    """Share out the light among new pixels, `zooms` to an old one, with `origin` in the middle."""
    from scipy.interpolate import CubicSpline

    if math.prod(zooms) * psf.size > _WIDEST:
        raise ValueError(f"psf has pixels {max(zooms):.3g} times the image's: check both sizes")
    for axis, (n, at, zoom) in enumerate(zip(psf.shape, origin, zooms, strict=True)):
        reach = math.ceil((max(at, n - 1 - at) + 0.5) * zoom - 0.5) if n > 1 else 0
        edges = at + 0.5 + np.arange(-reach - 0.5, reach + 1) / (zoom if n > 1 else 1)
        cumulative = CubicSpline(np.arange(n + 1), np.tri(n + 1, n, -1))(edges.clip(0, n))
        psf = np.moveaxis(np.tensordot(np.diff(cumulative, axis=0), psf, (1, axis)), 0, axis)
    for axis in range(psf.ndim):  # the solver is faster if rounding has not broken a symmetry
        if np.allclose(psf, mirrored := np.flip(psf, axis), 0, 1e-9 * psf.max()):
            psf = (psf + mirrored) / 2
    return psf.clip(0)


def _symmetrised(taps: np.ndarray, changes: list[str]) -> np.ndarray:
    """Average a nearly symmetric bead with its mirror images, which solves six times as fast."""
    mean = taps
    for axis in range(taps.ndim):
        mean = (mean + np.flip(mean, axis)) / 2
    if not 0 < np.linalg.norm(taps - mean) < _NEARLY_SYMMETRIC * np.linalg.norm(taps):
        return taps
    changes.append("it was averaged with its mirror images")
    return mean


def support_radius(psf: np.ndarray, axis: int, centre: int, share: float = 1 - _TAIL) -> int:
    """The radius along an axis that holds this share of the PSF."""
    profile = np.abs(np.moveaxis(psf, axis, 0)).reshape(psf.shape[axis], -1).sum(axis=1)
    by_distance = np.bincount(np.abs(np.arange(len(profile)) - centre), profile)
    return int(np.searchsorted(by_distance.cumsum(), share * profile.sum()))


def kernel_from(psf: np.ndarray, frame: Frame, zooms: Sequence[float] = ()) -> Kernel:
    """Convert a PSF, in any units and of any size, to a kernel for an image in this frame.

    `zooms` has the PSF's pixel size over the image's along each axis, if the two differ.
    """
    changes: list[str] = []
    psf = _with_axes_of(psf, frame, changes)
    if is_in_fft_order(psf):
        psf = np.fft.fftshift(psf)
        changes.append("it was moved from its corner, as in FFT order, to its centre")
    z_first = np.moveaxis(psf, frame.spatial.index("z"), 0) if psf.ndim == 3 else psf
    if level := background(z_first):
        changes.append(f"a background of {level / psf.max():.1%} of its peak was subtracted")
    given, psf = psf, _without_noise(psf - level)
    if not psf.sum() > 1e-9 * np.abs(psf).sum():
        raise ValueError(f"psf sums to {psf.sum():g}: give a bright spot on a dark ground")
    is_measured = not np.array_equal(psf, given)
    origin = _origin(psf, is_measured, changes)
    if zooms or (origin % 1).any():
        psf = _rebinned(psf, origin, zooms or (1.0,) * psf.ndim)
        origin = np.array(psf.shape) // 2
    centre = origin.astype(int)
    taps = _window(psf, centre, [support_radius(psf, axis, at) for axis, at in enumerate(centre)])
    if is_measured and min(taps.shape) > 1 and taps.ndim == 3:
        taps = _symmetrised(taps, changes)
    return Kernel(taps / taps.sum(), changes)

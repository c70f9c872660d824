"""An image with its constraints, and the statistics that all its solves share."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tvsolve._arrays import Array, namespace, to_host, type_name
from tvsolve._engine.ops import clip, grad, largest, length, square, total
from tvsolve._engine.state import State, Sums
from tvsolve._engine.workspace import Workspace
from tvsolve._frame import Frame

T = TypeVar("T")
Bounds = tuple[float | None, float | None]

_SAMPLES = 4096  # enough to find the range that holds most pixels
_TAIL = 0.01  # the share of the pixels at each end that may be extreme
_EXTREME = 20  # widths of that range, beyond it; no photograph or noise comes near
_BLOCK = 8  # pixels; a solve undoes a change of f that is finer than this in its first steps
# Projecting this far inside the unit ball keeps a dual field feasible after rounding.
_INSIDE = {"float32": 1 - 5e-7, "float64": 1 - 1e-15}


class ImageChange(NamedTuple):
    """The RMS difference between two images."""

    fine: float
    coarse: float  # after averaging over blocks, which leaves what a solve is slow to undo


class _ImageStats(State):
    f: Array
    centre: float
    tv_weight: Array | None
    low: float | None = None
    high: float | None = None


def _image_sums(s: _ImageStats) -> Sums:
    f = clip(s.f, s.low, s.high)
    slope = length(grad(f))
    weighted = slope if s.tv_weight is None else s.tv_weight * slope
    return total(weighted), total(slope), total(square(f - s.centre)), largest(f), largest(-f)


def _filled(f: Array) -> tuple[Array, Array]:
    """Fill each missing pixel from the nearest known one. Also returns the mask of known pixels."""
    from scipy import ndimage

    xp, planes = namespace(f), to_host(f)
    missing = np.isnan(planes).any(axis=0)
    if missing.all():
        raise ValueError("f has no known pixel: all are NaN or masked")
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    known = (~missing).astype(np.float32)
    return xp.asarray(planes[:, *nearest], device=f.device), xp.asarray(known, device=f.device)


def sample_stride(size: tuple[int, ...]) -> int:
    """The stride, along each axis, of the sample that `fences_of` is given."""
    return math.ceil((math.prod(size) / _SAMPLES) ** (1 / len(size)))


def fences_of(sample: np.ndarray, lowest: float, highest: float) -> tuple[float, float] | None:
    """The outlier fences of a sample, or None if no pixel is an outlier."""
    values = np.sort(sample, axis=None)
    cut = math.ceil(_TAIL * (values.size - 1))
    low, high = float(values[cut]), float(values[-1 - cut])
    width = high - low
    if width <= 0 or max(highest - high, low - lowest) < _EXTREME * width:
        return None
    return low - width, high + width


class Problem:
    """An image in the solvers' layout, with its statistics and the constraints on its cartoon.

    Attributes
    ----------
    f, shape, pixels, grid
        The image as (C, *space), with its missing pixels filled in. It is a copy, so the caller
        may change theirs.
    known, known_pixels
        1 at the pixels that are known and 0 at the others, or None if all are; and their number.
    tv_weight, bounds
        The weight of the prior at each pixel, or None; and the bounds on `u`, or two Nones.
    tv, lowest, highest, peak, means, spread
        The weighted total variation of `f`, its extremes, each channel's mean, and the RMS
        distance from those means.
    slope, contrast
        The mean length of the gradient, and the spread, both without extreme pixels. Step sizes
        are multiples of them.
    fences
        The range beyond which pixels were cut off for those two, or None if none is extreme.
    core
        In a tile with its halo, 1 at the pixels that a certificate sums over and 0 at the others.
    observed, lam_unit
        The data that K u is held against, which are `f` itself unless there is an `operator`; and
        the caller's λ over that of the solvers.
    """

    core: Array | None = None
    lam_unit = 1.0

    def __init__(
        self,
        f: Array,
        frame: Frame,
        threads: int = 1,
        tv_weight: Array | None = None,
        bounds: Bounds = (None, None),
    ) -> None:
        self.frame, self.grid, self.threads = frame, frame.grid, threads
        self.xp, self.dtype, self.bounds = namespace(f), type_name(f), bounds
        self.shape: tuple[int, ...] = tuple(f.shape)
        self.pixels = self.known_pixels = math.prod(self.shape[1:])
        work = Workspace(f, self.dtype, threads, self.grid)
        self.f, self.known = work.copy(f), None
        self.tv_weight = None if tv_weight is None else work.copy(tv_weight, type_name(tv_weight))
        self.means = self._means(self.f)
        if self.xp.any(self.xp.isnan(self.means)):
            filled, known = _filled(self.f)
            self.f, self.known = work.copy(filled), work.copy(known, "float32")
            self.means = self._means(self.f)
            self.known_pixels = int(self.xp.sum(known, dtype=self.xp.float64))
        self._memo: dict[Hashable, Any] = {self.dtype: self.f}
        self._measure(work)

    @property
    def observed(self) -> Array:
        return self.f

    def _means(self, image: Array) -> Array:
        space = tuple(range(1, len(self.shape)))
        return self.xp.sum(image, axis=space, keepdims=True, dtype=self.xp.float64) / self.pixels

    def _contrast(self, squares: float, means: Array) -> float:
        """The RMS deviation from each channel's mean, from squares about the overall mean."""
        between = float(self.xp.sum((means - self.xp.mean(means)) ** 2))
        return math.sqrt(max(squares / self.pixels - between, self.slope**2 / 8))

    def _measure(self, work: Workspace) -> None:
        self.centre = float(self.xp.mean(self.means))
        stats = _ImageStats(f=self.f, centre=self.centre, tv_weight=self.tv_weight)
        self.tv, slopes, squares, self.highest, depth = work.run(stats, _image_sums, wide=True)
        self.lowest, self.peak = -depth, max(self.highest, depth)
        if not math.isfinite(squares + self.peak * self.peak):
            raise ValueError("f has values too large to square: scale it toward [0, 1]")
        # A constant image is solved only if it breaks its bounds, which then set the scale.
        self.slope = slopes / self.pixels or max(abs(end or 0) for end in (*self.bounds, self.peak))
        self.contrast = self.spread = self._contrast(squares, self.means)
        spaced = [slice(None, None, sample_stride(self.shape[1:]))] * self.grid.ndim
        self.fences = fences_of(to_host(self.f[(slice(None), *spaced)]), self.lowest, self.highest)
        if self.fences:
            stats.low, stats.high = self.fences
            means = self._means(self.xp.clip(self.f, *self.fences))
            stats.centre = float(self.xp.mean(means))
            _, slopes, squares, *_ = work.run(stats, _image_sums, wide=True)
            self.slope = slopes / self.pixels or self.slope
            self.contrast = self._contrast(squares, means)

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """Call `make` once for this key, and return the cached value afterwards."""
        if key not in self._memo:
            self._memo[key] = make()
        return self._memo[key]

    def workspace(self, dtype: str) -> Workspace:
        return Workspace(self.f, dtype, self.threads, self.grid)

    def data(self, dtype: str) -> Array:
        """`f` in a working precision. Certificates read `f` itself, which is not rounded."""
        return self.once(dtype, lambda: self.workspace(dtype).copy(self.f))

    def radius(self, dtype: str) -> Array:
        """The radius of the dual ball at each pixel: `tv_weight` or 1, less a rounding margin."""
        if self.tv_weight is None:
            return _INSIDE[dtype]
        work, weight = self.workspace(dtype), self.tv_weight
        return self.once(("radius", dtype), lambda: work.copy(weight * _INSIDE[dtype]))

    def inner_bounds(self, dtype: str) -> Bounds:
        """The bounds, each rounded inward to a number of this precision."""

        def inward(end: float | None, sign: int) -> float | None:
            if end is None:
                return None
            near = np.dtype(dtype).type(min(max(end, -1e38), 1e38) if dtype == "float32" else end)
            outside = sign * (float(near) - end) < 0
            return float(np.nextafter(near, near.dtype.type(sign * np.inf)) if outside else near)

        return inward(self.bounds[0], 1), inward(self.bounds[1], -1)

    @cached_property
    def least_weight(self) -> float:
        return 1.0 if self.tv_weight is None else float(self.xp.min(self.tv_weight))

    def admits(self, u: Array) -> bool:
        """Whether `u` is within the bounds."""
        low, high = self.bounds
        above = low is None or float(self.xp.min(u)) >= low
        return above and (high is None or float(self.xp.max(u)) <= high)

    def change_from(self, other: Array) -> ImageChange:
        def rms(image: Array) -> float:
            return math.sqrt(self.shape[0] * float(self.xp.mean(image * image)))

        change = self.f - other
        fine = rms(change)
        for axis in range(1, change.ndim):
            side = min(_BLOCK, change.shape[axis])
            before, count = change.shape[:axis], change.shape[axis] // side
            whole = change[(*[slice(None)] * axis, slice(count * side), ...)]
            blocks = self.xp.reshape(whole, (*before, count, side, *change.shape[axis + 1 :]))
            change = self.xp.mean(blocks, axis=axis + 1)
        return ImageChange(fine, rms(change))

    def with_data(self, f: Array, tv_weight: Array | None = None) -> Problem:
        """The same problem for other values, and perhaps another weight, with the same holes."""
        weight = self.tv_weight if tv_weight is None else tv_weight
        return Problem(self.with_holes(f), self.frame, self.threads, weight, self.bounds)

    def with_holes(self, planes: Array) -> Array:
        """An array of the image's shape, with NaN at the missing pixels."""
        if self.known is None:
            return planes
        return self.xp.where(self.known > 0, planes, self.xp.full_like(planes, math.nan))

    def reweighted(self, tv_weight: Array) -> Problem:
        """The same problem with another weight on its prior."""
        other = copy.copy(self)
        other.tv_weight = tv_weight
        other._memo = {key: x for key, x in self._memo.items() if key in _INSIDE}
        vars(other).pop("least_weight", None)
        stats = _ImageStats(f=self.f, centre=self.centre, tv_weight=tv_weight)
        other.tv = self.workspace("float64").run(stats, _image_sums)[0]
        return other

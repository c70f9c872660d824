"""A cold start for the dual field p, from the same problem at half the size.

The first steps rebuild u from p, so where u starts hardly matters.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable
from functools import partial

from tvsolve._arrays import Array, namespace
from tvsolve._engine.workspace import Workspace
from tvsolve._methods.iterate import Iterate

# A smaller image is solved about as soon as a coarse copy is made.
_LEAST_SIDE, _LEAST_PIXELS = 16, 64**2
_LEAST_WIDTH = 0.7  # below this, the first steps at full size do as well
_STEPS = 35  # times the root of the width: about what a gap of 1e-3 takes


def _pays(f: Array, width: float) -> bool:
    size = f.shape[1:]
    large = min(size) >= _LEAST_SIDE and math.prod(size) >= _LEAST_PIXELS
    return large and width >= _LEAST_WIDTH


def is_nearer(f: Array, width: float, ratio: float) -> bool:
    """Whether this start beats the solution at a λ that differs by `ratio`: a fitted rule."""
    return _pays(f, width) and width * math.log(ratio) ** 2 > 1


def start_coarsely(
    work: Workspace, fine: Iterate, width: float, smooth: Callable[[Iterate, int], object]
) -> None:
    """Overwrite `fine.p`, where that pays. `smooth` takes a state through some steps."""
    if not _pays(fine.f, width):
        return
    channels, *size = fine.f.shape
    f = work.empty((channels, *((n + 1) // 2 for n in size)))
    work.by_bands(f.shape, partial(_halve, fine.f, f))
    p, u = work.zero_field(f.shape), work.copy(f)
    coarse = dataclasses.replace(fine, f=f, u=u, p=p, u_bar=None, lam=fine.lam / 2)
    start_coarsely(work, coarse, width / 2, smooth)
    smooth(coarse, math.ceil(_STEPS * math.sqrt(width)))
    work.by_bands(f.shape, partial(_spread, coarse.p, fine.p))
    for axis in range(len(size)):
        fine.p[(axis, *_along(axis, slice(-1, None)))] = 0


def _along(axis: int, part: slice) -> tuple[object, ...]:
    """An index into one spatial axis of a (C, *space) array."""
    return *[slice(None)] * (axis + 1), part, ...


def _halve(fine: Array, coarse: Array, band: slice) -> None:
    """The mean of each block of two pixels a side. An odd last line stands for two."""
    xp, ndim = namespace(fine), fine.ndim - 1
    image = fine[_along(0, slice(2 * band.start, min(2 * band.stop, fine.shape[1])))]
    for axis in range(ndim):
        if image.shape[axis + 1] % 2:
            image = xp.concat([image, image[_along(axis, slice(-1, None))]], axis=axis + 1)
        image = image[_along(axis, slice(0, None, 2))] + image[_along(axis, slice(1, None, 2))]
    coarse[_along(0, band)] = image / 2**ndim


def _spread(coarse: Array, fine: Array, band: slice) -> None:
    """The flux inside a block is the mean of those through its two sides, which keeps λ div p."""
    ndim, top, bottom = fine.shape[0], 2 * band.start, min(2 * band.stop, fine.shape[2])
    size = (bottom - top, *fine.shape[3:])
    for axis in range(ndim):
        side = coarse[(axis, *_along(0, band))]
        inner = side / 2
        inner[_along(axis, slice(1, None))] += side[_along(axis, slice(None, -1))] / 2
        if axis == 0 and band.start:
            before = _along(0, slice(band.start - 1, band.start))
            inner[_along(0, slice(0, 1))] += coarse[(0, *before)] / 2
        for corner in itertools.product((0, 1), repeat=ndim):
            places = slice(top + corner[0], bottom, 2), *(slice(k, None, 2) for k in corner[1:])
            blocks = (slice((n - k + 1) // 2) for n, k in zip(size, corner, strict=True))
            fine[axis, :, *places] = (side if corner[axis] else inner)[:, *blocks]

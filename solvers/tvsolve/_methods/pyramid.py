"""A coarse-to-fine start for the dual field p, from the same problem at half the size.

Under a quadratic fidelity the first steps rebuild u from p. Under a bound on |v| they do not, so u
is taken from the coarse problem too.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

from tvsolve._arrays import Array, namespace
from tvsolve._engine.ops import maximum
from tvsolve._engine.workspace import Workspace
from tvsolve._methods.iterate import Iterate
from tvsolve._problem import ImageChange, Problem
from tvsolve._terms.fidelities import Bounded

Join = Callable[[Array, Array], Array]

# A smaller image is solved about as soon as a coarse copy is made.
_LEAST_SIDE, _LEAST_PIXELS = 16, 64**2
_LEAST_WIDTH = 0.7  # below this, the first steps at full size do as well
_FAR_CHANGE = 0.015  # of the contrast: where the two starts took equally long on photographs
_STEPS = 35  # times the root of the width: about what a gap of 1e-3 takes


def is_worthwhile(f: Array, width: float) -> bool:
    size = f.shape[1:]
    large = min(size) >= _LEAST_SIDE and math.prod(size) >= _LEAST_PIXELS
    return large and width >= _LEAST_WIDTH


def is_nearer(f: Array, width: float, ratio: float) -> bool:
    """Whether a coarse start beats the solution at a λ that differs by `ratio`: a fitted rule."""
    return is_worthwhile(f, width) and width * math.log(ratio) ** 2 > 1


def has_moved(problem: Problem, width: float, change: ImageChange | None) -> bool:
    """Whether a coarse start beats the solution for an image that differs by `change`."""
    is_far = change is not None and change.coarse > _FAR_CHANGE * problem.contrast
    return is_far and is_worthwhile(problem.f, width)


def start_coarsely(
    work: Workspace, fine: Iterate, width: float, smooth: Callable[[Iterate, int], object]
) -> None:
    """Initialise `fine.p` from a coarse solve, if worthwhile. `smooth` runs steps on a state."""
    if not is_worthwhile(fine.f, width):
        return
    bounded = isinstance(fine.fidelity, Bounded)
    f, lam = _halved_box(work, fine) if bounded else (halved(work, fine.f), fine.lam / 2)
    p, u = work.zero_field(f.shape), work.copy(f)
    coarse = dataclasses.replace(fine, f=f, u=u, p=p, u_bar=None, lam=lam)
    start_coarsely(work, coarse, width / 2, smooth)
    smooth(coarse, math.ceil(_STEPS * math.sqrt(width)))
    if bounded:
        upsample_image(coarse.u, fine.u)
    upsample_field(work, coarse.p, fine.p)


def upsample_image(coarse: Array, fine: Array) -> None:
    """Fill each block of `fine` with its coarse pixel."""
    size = fine.shape[1:]
    for corner in itertools.product((0, 1), repeat=len(size)):
        places = (slice(k, None, 2) for k in corner)
        fine[:, *places] = coarse[:, *_blocks_with(corner, size)]


def upsample_field(work: Workspace, coarse: Array, fine: Array) -> None:
    """Fill `fine` from a coarse dual field, keeping λ div p."""
    work.by_bands(coarse.shape, partial(_upsample_band, coarse, fine))
    for axis in range(fine.shape[0]):
        fine[(axis, *_along(axis, slice(-1, None)))] = 0


def _along(axis: int, part: slice) -> tuple[object, ...]:
    """An index into one spatial axis of a (C, *space) array."""
    return *[slice(None)] * (axis + 1), part, ...


def _blocks_with(corner: Sequence[int], size: Sequence[int]) -> list[slice]:
    """The coarse pixels whose block has this corner, which the last of an odd side lacks."""
    return [slice((n - k + 1) // 2) for n, k in zip(size, corner, strict=True)]


def _mean(a: Array, b: Array) -> Array:
    return (a + b) / 2


def _halved_box(work: Workspace, fine: Iterate) -> tuple[Array, Array]:
    """Downsample the constraint: the centre and radius of the range feasible in each block."""
    xp = work.xp
    low = halved(work, fine.f - fine.lam, xp.maximum)
    high = halved(work, fine.f + fine.lam, xp.minimum)
    return work.copy(_mean(low, high)), work.copy(maximum(xp.min(high - low, axis=0) / 2, 0.0))


def halved(work: Workspace, image: Array, join: Join = _mean) -> Array:
    channels, *size = image.shape
    coarse = work.empty((channels, *((n + 1) // 2 for n in size)))
    work.by_bands(coarse.shape, partial(_halve, image, coarse, join))
    return coarse


def _halve(fine: Array, coarse: Array, join: Join, band: slice) -> None:
    """Downsample by 2 along each axis, combining with `join`. An odd last line is repeated."""
    xp, ndim = namespace(fine), fine.ndim - 1
    image = fine[_along(0, slice(2 * band.start, min(2 * band.stop, fine.shape[1])))]
    for axis in range(ndim):
        if image.shape[axis + 1] % 2:
            image = xp.concat([image, image[_along(axis, slice(-1, None))]], axis=axis + 1)
        image = join(*(image[_along(axis, slice(first, None, 2))] for first in (0, 1)))
    coarse[_along(0, band)] = image


def _upsample_band(coarse: Array, fine: Array, band: slice) -> None:
    """Upsample some rows of a dual field: a block's inner flux is the mean of its sides'."""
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
            blocks = _blocks_with(corner, size)
            fine[axis, :, *places] = (side if corner[axis] else inner)[:, *blocks]

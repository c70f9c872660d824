"""A cold start for `rof`'s field p, from the same problem at half the size.

The first steps rebuild u from p, so where u starts hardly matters.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import partial

from tvsolve._arrays import Array, namespace
from tvsolve._engine.workspace import Workspace

_LEAST_SIDE = 64
_LEAST_WIDTH = 0.7  # below this, the first steps at full size do as well


def _pays(work: Workspace, width: float) -> bool:
    return width >= _LEAST_WIDTH and min(work.f.shape[1:]) >= _LEAST_SIDE


def is_nearer(work: Workspace, width: float, ratio: float) -> bool:
    """Whether this start beats the solution at a λ that differs by `ratio`: a fitted rule."""
    return _pays(work, width) and width * math.log(ratio) ** 2 > 1


def start_coarsely(work: Workspace, width: float, smooth: Callable[[Workspace, int], None]) -> None:
    """Overwrite `p`, where that pays. `smooth` takes a workspace through some steps."""
    if not _pays(work, width):
        return
    channels, rows, columns = work.f.shape
    f = work.empty((channels, (rows + 1) // 2, (columns + 1) // 2))
    work.by_rows(f.shape, partial(_halve, work.f, f))
    coarse = work.sibling(f=f, u=work.copy(f), p=work.zeros((2, *f.shape)))
    coarse.update(lam=work.lam / 2, unit=work.unit)
    start_coarsely(coarse, width / 2, smooth)
    smooth(coarse, math.ceil(35 * math.sqrt(width)))
    work.by_rows(f.shape, partial(_spread, coarse.p, work.p))
    work.p[0, :, -1, :] = work.p[1, :, :, -1] = 0


def _halve(fine: Array, coarse: Array, rows: slice) -> None:
    """The mean of each 2 × 2 block. An odd last line stands for two."""
    xp = namespace(fine)
    image = fine[:, 2 * rows.start : min(2 * rows.stop, fine.shape[1]), :]
    if image.shape[1] % 2:
        image = xp.concat([image, image[:, -1:, :]], axis=1)
    image = image[:, ::2, :] + image[:, 1::2, :]
    if image.shape[2] % 2:
        image = xp.concat([image, image[:, :, -1:]], axis=2)
    coarse[:, rows, :] = (image[:, :, ::2] + image[:, :, 1::2]) / 4


def _spread(coarse: Array, fine: Array, rows: slice) -> None:
    """The flux inside a block is the mean of those through its two sides, which keeps λ div p."""
    down, across = coarse[0, :, rows, :], coarse[1, :, rows, :]
    inner_down, inner_across = down / 2, across / 2
    first = max(rows.start, 1)
    inner_down[:, first - rows.start :, :] += coarse[0, :, first - 1 : rows.stop - 1, :] / 2
    inner_across[:, :, 1:] += across[:, :, :-1] / 2
    top, bottom, width = 2 * rows.start, min(2 * rows.stop, fine.shape[2]), fine.shape[3]
    for row, column in itertools.product((0, 1), repeat=2):
        corners = slice(None), slice(top + row, bottom, 2), slice(column, None, 2)
        blocks = slice(None), slice((bottom - top - row + 1) // 2), slice((width - column + 1) // 2)
        fine[(0, *corners)] = (down if row else inner_down)[blocks]
        fine[(1, *corners)] = (across if column else inner_across)[blocks]

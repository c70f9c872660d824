"""The same problem at half the size, whose solution fills wide holes before the first round.

Nothing in a hole pulls on u, so its values come from the hole's edge, a pixel at each step. The
coarse problem is solved in tiles too, and starts from half its size while its holes are wide.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from tvsolve._engine.workspace import Workspace
from tvsolve._methods import pyramid
from tvsolve._terms.fidelities import Bounded
from tvsolve._tiles.blocks import BLOCK_SIDES, StoredBlocks
from tvsolve._tiles.checkpoints import TileCheckpoints
from tvsolve._tiles.problem import RegionReader, TiledProblem
from tvsolve._tiles.tiling import Box, Tiling, shape_of, within
from tvsolve._tiles.work import TileState


def halved_problem(whole: TiledProblem) -> TiledProblem:
    """Its tiles are no smaller than a block, since small tiles cost more than their steps."""
    sizes = zip(whole.frame.axes, whole.frame.shape, strict=True)
    shape = tuple(size if axis == "c" else (size + 1) // 2 for axis, size in sizes)
    frame = dataclasses.replace(whole.frame, shape=shape)
    space = frame.planar_shape[1:]
    tiling = Tiling(space, max(whole.tiling.side, BLOCK_SIDES[len(space)]))
    return dataclasses.replace(whole, frame=frame, tiling=tiling)


def halved_lam(whole: TiledProblem, lam: float) -> float:
    """A pixel stands for twice as much fidelity as prior, unless λ is a bound on |v|."""
    return lam if isinstance(whole.model().fidelity(), Bounded) else lam / 2


def _doubled(box: Box, shape: Sequence[int]) -> Box:
    pairs = zip(box, shape, strict=True)
    return tuple(slice(2 * span.start, min(2 * span.stop, size)) for span, size in pairs)


def write_halved(
    whole: TiledProblem, source: RegionReader, target: StoredBlocks, blocks: Sequence[int]
) -> None:
    """Write the means of the known pixels of `source`. It is `f`, or a weight without channels."""
    work = Workspace(np.empty(1), "float64", grid=whole.frame.grid)
    for block in blocks:
        part = source[_doubled(target.blocks.core(block), whole.tiling.shape)]
        planes = whole.planar(part) if source.shape == whole.frame.shape else part[None]
        known = ~np.isnan(planes).any(axis=0, keepdims=True)
        sums, counts = (
            pyramid.halved(work, np.where(known, x, 0).astype(float)) for x in (planes, known)
        )
        target.write(block, sums / np.where(counts > 0, counts, np.nan))


def source_box(coarse: TiledProblem, window: Box) -> Box:
    """The coarse pixels that a window starts from, with one more on each side for the flux."""
    return tuple(
        slice(max(span.start // 2 - 1, 0), min((span.stop + 1) // 2 + 1, size))
        for span, size in zip(window, coarse.tiling.shape, strict=True)
    )


def start_of(whole: TiledProblem, window: Box, f: np.ndarray, coarse: TileCheckpoints) -> TileState:
    """A window's first state: the coarse dual field, and `f` with the coarse u in its holes."""
    box = source_box(coarse.whole, window)
    state, doubled, planes = coarse.read(box), _doubled(box, whole.tiling.shape), whole.planar(f)
    assert state is not None, "the coarse problem has been solved"
    work = Workspace(state.u, state.u.dtype.name, whole.threads, whole.frame.grid)
    shape = (len(planes), *shape_of(doubled))
    u, p, part = work.empty(shape), work.zero_field(shape), within(window, doubled)
    pyramid.upsample_image(state.u, u)
    pyramid.upsample_field(work, state.p, p)
    return TileState(np.where(np.isnan(planes).any(axis=0), u[part], planes), p[part])

"""What a `Problem` measures of its image, gathered tile by tile."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tvsolve._frame import Frame
from tvsolve._problem import Problem, fences_of, sample_stride
from tvsolve._tiles.tiling import Box, Tiling, shape_of, within


class Measures(NamedTuple):
    """Those of the whole image, named as in `Problem`. All tiles take their steps from them."""

    pixels: int
    known_pixels: int
    tv: float
    lowest: float
    highest: float
    means: tuple[float, ...]
    slope: float
    spread: float
    contrast: float
    fences: tuple[float, float] | None


class TileStats(NamedTuple):
    """One tile's part in the measures."""

    measures: Measures
    sample: np.ndarray  # (C, pixels), from a lattice over the whole image
    has_wide_hole: bool


def core_mask(core: Box, window: Box) -> np.ndarray:
    mask = np.zeros(shape_of(window), np.float32)
    mask[within(core, window)] = 1
    return mask


def _has_missing_block(missing: np.ndarray, side: int) -> bool:
    """Whether all pixels are missing in some block of a lattice with this side."""
    blocks = missing[tuple(slice(size - size % side) for size in missing.shape)]
    blocks = blocks.reshape([n for size in missing.shape for n in (size // side, side)])
    return bool(blocks.all(axis=tuple(range(1, blocks.ndim, 2))).any())


def tile_stats(
    planes: np.ndarray, weight: np.ndarray | None, whole: Frame, tiling: Tiling, tile: int
) -> TileStats | None:
    """None if no pixel of the core is known. The window reaches one pixel beyond the core."""
    core, window = tiling.core(tile), tiling.window(tile, 1)
    own = planes[within(core, window)]
    missing = np.isnan(own).any(axis=0)
    if missing.all():
        return None
    mask = core_mask(core, window)
    local = Problem(planes, whole, tv_weight=mask if weight is None else mask * weight)
    stride = sample_stride(whole.planar_shape[1:])
    lattice = tuple(slice(-span.start % stride, None, stride) for span in core)
    measures = Measures(
        pixels=missing.size,
        known_pixels=missing.size - int(np.count_nonzero(missing)),
        tv=local.tv,
        lowest=local.lowest,
        highest=local.highest,
        means=tuple(local.means.ravel().tolist()),
        slope=local.slope if local.highest > local.lowest else 0.0,
        spread=local.spread if local.highest > local.lowest else 0.0,
        contrast=local.contrast,
        fences=None,
    )
    # A hole as wide as the halo holds a block of half that side, wherever it lies.
    wide = bool(missing.any()) and _has_missing_block(missing, tiling.halo // 2)
    return TileStats(measures, own[:, *lattice][:, ~missing[lattice]], wide)


def merged(stats: Sequence[TileStats | None], pixels: int) -> Measures:
    """The range and the counts are exact, and a certificate rests on nothing else."""
    seen = [each for each in stats if each is not None]
    if not seen:
        raise ValueError("f has no known pixel: all are NaN or masked")
    parts = [each.measures for each in seen]
    shares = np.array([part.pixels for part in parts]) / sum(part.pixels for part in parts)
    lowest, highest = min(part.lowest for part in parts), max(part.highest for part in parts)
    means = np.array([part.means for part in parts])
    between = float(shares @ ((means - shares @ means) ** 2).sum(axis=1))
    sample = np.concatenate([each.sample for each in seen], axis=1)
    fences = fences_of(sample, lowest, highest) if sample.size else None
    slope = float(shares @ [part.slope for part in parts]) or max(highest, -lowest)
    spread = math.sqrt(shares @ [part.spread**2 for part in parts] + between)
    contrast = math.sqrt(np.clip(sample, *fences).var(axis=1).sum()) if fences else spread
    return Measures(
        pixels=pixels,
        known_pixels=sum(part.known_pixels for part in parts),
        tv=sum(part.tv for part in parts),
        lowest=lowest,
        highest=highest,
        means=tuple((shares @ means).tolist()),
        slope=slope,
        spread=max(spread, slope / math.sqrt(8)),
        contrast=max(contrast, slope / math.sqrt(8)),
        fences=fences,
    )

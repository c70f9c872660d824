"""A problem that no process holds whole, and the windows through which its tiles see it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from tvsolve._arrays import Array, namespace
from tvsolve._configure import checked_bounds, configure, needs_of
from tvsolve._engine.workspace import Workspace
from tvsolve._errors import NotApplicableError
from tvsolve._frame import Frame
from tvsolve._models.base import Model
from tvsolve._problem import Bounds, Problem
from tvsolve._tiles import survey
from tvsolve._tiles.scope import why_not_in_tiles
from tvsolve._tiles.survey import Measures, TileStats
from tvsolve._tiles.tiling import Box, Tiling

_UNMEASURED = Measures(0, 0, 0.0, 0.0, 0.0, (), 0.0, 0.0, 0.0, None)


class RegionReader(Protocol):
    """An image that any worker can read by region."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, box: Box, /) -> np.ndarray: ...


class Window(Problem):
    """Part of an image, with the measures of the whole.

    `fill` gives missing pixels their nearest known value, which only a cold start has a use for.
    """

    def __init__(
        self,
        planes: Array,
        weight: Array | None,
        whole: TiledProblem,
        bounds: Bounds,
        *,
        fill: bool = False,
    ) -> None:
        self._whole, xp, known = whole.measures, namespace(planes), None
        if self._whole.known_pixels < self._whole.pixels:
            missing = xp.any(xp.isnan(planes), axis=0)
            if xp.all(missing) or (not fill and xp.any(missing)):
                means = xp.asarray(self._whole.means, dtype=planes.dtype, device=planes.device)
                planes = xp.where(missing, xp.reshape(means, (-1, *[1] * missing.ndim)), planes)
                known = ~missing
        super().__init__(planes, whole.frame, whole.threads, weight, bounds)
        if known is not None:
            self.known = self.workspace("float32").copy(known)

    def _measure(self, work: Workspace) -> None:
        whole = self._whole
        self.lowest, self.highest = whole.lowest, whole.highest
        self.centre = sum(whole.means) / len(whole.means)
        self.peak = max(whole.highest, -whole.lowest)
        self.tv = whole.tv * self.pixels / whole.pixels
        # Zeros are solved only if they break their bounds, which then set the scale.
        self.slope = whole.slope or max(abs(end or 0) for end in self.bounds)
        self.spread, self.contrast = whole.spread or self.slope, whole.contrast or self.slope
        self.fences = whole.fences


@dataclasses.dataclass(frozen=True)
class TiledProblem:
    """All that the tasks of one image and model share. It holds no pixels.

    Its `measures` are known once `surveyed` has been given the `tile_stats` of every tile.
    """

    name: str
    params: Mapping[str, Any]
    frame: Frame
    tiling: Tiling
    bounds: Bounds
    weighted: bool
    threads: int
    measures: Measures = _UNMEASURED

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        model: str,
        side: int,
        *,
        channel_axis: int | None = None,
        axes: str | None = None,
        spacing: Sequence[float] | None = None,
        bounds: Bounds | None = None,
        weighted: bool = False,
        threads: int = 1,
        **params: Any,
    ) -> TiledProblem:
        """The options are those of `decompose`, but that `weighted` stands for `tv_weight`."""
        if reason := why_not_in_tiles(model, "auto", params):
            raise NotApplicableError(reason)
        frame = Frame.of(shape, channel_axis, "f", axes, spacing)
        tiling = Tiling(frame.planar_shape[1:], side)
        return cls(model, params, frame, tiling, checked_bounds(bounds), weighted, threads)

    def planar(self, part: Array) -> Array:
        """Some of the image, from the caller's layout to (C, *space)."""
        return dataclasses.replace(self.frame, shape=tuple(part.shape)).planar(part, "f")

    def restore(self, planes: np.ndarray) -> np.ndarray:
        """The reverse of `planar`."""
        return self.frame.restore(planes, planes.dtype.name)

    def tile_stats(self, tile: int, f: np.ndarray, weight: np.ndarray | None) -> TileStats | None:
        """The arrays are those of the tile's window with a margin of 1."""
        return survey.tile_stats(self.planar(f), weight, self.frame, self.tiling, tile)

    def surveyed(self, stats: Sequence[TileStats | None]) -> TiledProblem:
        measures = survey.merged(stats, math.prod(self.tiling.shape))
        whole = dataclasses.replace(self, measures=measures)
        whole.model().check_values(measures.lowest)
        return whole

    def model(self) -> Model:
        missing = self.measures.known_pixels < self.measures.pixels
        needs = needs_of(self.frame, missing, self.weighted, self.bounds)
        return configure(self.name, self.frame, needs, "auto", None, self.params)[0]

    def window(self, f: Array, weight: Array | None, *, fill: bool = False) -> tuple[Model, Window]:
        model = self.model()
        return model, Window(
            self.planar(f), weight, self, model.checked_bounds(self.bounds), fill=fill
        )

    def outline(self) -> tuple[Model, Window]:
        """One pixel that answers for the whole image, wherever only measures are asked for."""
        sizes = zip(self.frame.axes, self.frame.shape, strict=True)
        shape = tuple(size if axis == "c" else 1 for axis, size in sizes)
        model, window = self.window(np.zeros(shape, np.float32), None)
        window.pixels, window.tv = self.measures.pixels, self.measures.tv
        return model, window

    def rim(self, window: Box) -> list[Box]:
        """Where in a window the dual field is held: wherever it would read a pixel beyond it.

        The last pixel lacks a term of its divergence, so the gradient before it is wrong too.
        """
        everything, boxes = (slice(None),) * len(window), []
        for axis, (span, size) in enumerate(zip(window, self.tiling.shape, strict=True)):
            ends = [slice(0, 1)] if span.start > 0 else []
            if span.stop < size:
                ends.append(slice(-2, None))
            boxes += [(*everything[:axis], end, *everything[axis + 1 :]) for end in ends]
        return boxes

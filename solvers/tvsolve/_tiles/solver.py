"""The entry point of solving in tiles. The caller provides the workers and the storage."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from tvsolve._loop import history_of
from tvsolve._metrics import METRICS, MetricSums, metrics_from_sums
from tvsolve._selection.rule import Rule
from tvsolve._ssim import REACH
from tvsolve._tiles import work
from tvsolve._tiles.checkpoints import Scratch, TileCheckpoints
from tvsolve._tiles.path import Executor, TiledInputs, TiledPath
from tvsolve._tiles.problem import RegionReader, TiledProblem
from tvsolve._tiles.sure import TiledRisk
from tvsolve._tiles.tiling import Box


class PictureSink(Protocol):
    """Where workers write the pictures of a solve, in chunks of one shape."""

    @property
    def chunk(self) -> tuple[int, ...]: ...

    def __call__(self, tile: int, core: Box, pictures: Mapping[str, TilePicture]) -> int:
        """Write the chunks that begin in the core, and return their size."""


@dataclass(frozen=True)
class TilePicture:
    """A picture of the whole image's shape, which can be read only within one box."""

    values: np.ndarray
    box: Box
    shape: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def __getitem__(self, box: Box, /) -> np.ndarray:
        starts = [span.start for span in self.box] + [0]  # of the channels, which come last
        spans = zip(box, starts, strict=False)
        return self.values[tuple(slice(s.start - start, s.stop - start) for s, start in spans)]


class TiledSolution(NamedTuple):
    metrics: dict[str, float]  # as those of `scored_path`
    history: Mapping[str, np.ndarray]
    written: int  # the bytes of its pictures


class TiledSolver:
    """Solves an image that no process holds whole, at one λ after another.

    `sample` gives a part of `f` that stands for the whole, and `guess` is a start for `u`. The
    `options` are those of `decompose`. A solve that was cut short goes on from `scratch`.
    """

    def __init__(
        self,
        f: RegionReader,
        model: str,
        side: int,
        executor: Executor,
        scratch: Scratch,
        *,
        rule: Rule,
        sample: Callable[[], np.ndarray],
        clean: RegionReader | None,
        cartoon: RegionReader | None,
        tv_weight: RegionReader | None,
        guess: RegionReader | None,
        **options: Any,
    ) -> None:
        whole = TiledProblem.of(f.shape, model, side, weighted=tv_weight is not None, **options)
        self._executor, self._truths = executor, {"clean": clean, "cartoon": cartoon}
        self._path = TiledPath(executor, scratch, whole, TiledInputs(f, tv_weight, guess))
        self._risk = TiledRisk(executor, self._path, rule, sample) if rule.name == "sure" else None

    def solve(
        self,
        lam: float,
        tol: float,
        max_iter: int | None,
        open_sink: Callable[[], PictureSink | None],
    ) -> TiledSolution:
        """Solve and measure. `open_sink` is called once the pictures are ready to be written."""
        checks = self._path.solve(lam, tol, max_iter)
        sure = self._risk(lam, tol, max_iter) if self._risk else math.nan
        state, last, sink = self._path.state, checks[-1], open_sink()
        boxes = [_reach(state.whole, tile, sink) for tile in range(state.whole.tiling.count)]
        shared = (lam, self._path.inputs.f, self._truths, sink)
        calls = [(state.near(box), tile, box, *shared) for tile, box in enumerate(boxes)]
        label = f"λ = {lam:.4g}, storing at a gap of {last.gap:.1e}"
        all_sums, sizes = zip(*self._executor.map(_finish, calls, label), strict=True)
        metrics = dict.fromkeys(METRICS, math.nan) | metrics_from_sums(all_sums)
        metrics |= {
            "lam": lam,
            "energy": last.energy,
            "lower_bound": last.lower_bound,
            "gap": last.gap,
            "converged": last.error <= tol,
            "iterations": last.iteration,
            "seconds": last.seconds,
            "v_gnorm": work.g_norm(state.whole, lam),
            "sure": sure,
        }
        return TiledSolution(metrics, history_of(checks), sum(sizes))


def _reach(whole: TiledProblem, tile: int, sink: PictureSink | None) -> Box:
    """The box that finishing a tile reads. The chunks of an earlier run may stick out of it."""
    core, shape = whole.tiling.core(tile), whole.tiling.shape
    sides = zip(core, sink.chunk if sink else [1] * len(core), shape, strict=False)
    return tuple(
        slice(span.start, min(max(span.stop + REACH, -(-span.stop // side) * side), size))
        for span, side, size in sides
    )


def _finish(
    state: TileCheckpoints,
    tile: int,
    box: Box,
    lam: float,
    f: RegionReader,
    truths: Mapping[str, RegionReader | None],
    sink: PictureSink | None,
) -> tuple[MetricSums, int]:
    """Measure a tile of a finished solve, and write its pictures."""
    whole, parts = state.whole, {"u": state.cartoon(box)}
    if whole.model().has_residual():
        parts["v"] = work.texture(whole, lam, f[box], parts["u"])
    pictures = {name: TilePicture(part, box, f.shape) for name, part in parts.items()}
    core = whole.tiling.core(tile)
    sums = MetricSums.of(whole.frame, core, f, **pictures, **truths)
    return sums, sink(tile, core, pictures) if sink else 0

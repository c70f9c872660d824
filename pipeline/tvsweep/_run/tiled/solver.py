"""A chain whose solves are shared among the workers. All else is as for any chain."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import tvsolve
from tvsolve._pipeline_api import (
    REACH,
    MetricSums,
    TiledProblem,
    history_of,
    metrics_from_sums,
    work,
)
from tvsweep._core.regions import Lazy, Region, placed
from tvsweep._run import scoring
from tvsweep._run.inputs import Inputs
from tvsweep._run.selection import prepared_rule, problem_options
from tvsweep._run.solver import ChainSolver, FinishedSolve
from tvsweep._run.tiled.executor import TileExecutor, claimed_tile
from tvsweep._run.tiled.path import TiledInputs, TiledPath
from tvsweep._run.tiled.state import TileCheckpoints, cells_of
from tvsweep._run.tiled.sure import TiledRisk
from tvsweep._run.work import Task
from tvsweep._store.chain_state import chain_files
from tvsweep._store.chunks import DamagedError
from tvsweep._store.grid import ChunkGrid
from tvsweep._store.layout import ID_LENGTH, TILES, axes_of
from tvsweep._store.writer import ChainWriter


class TiledChainSolver(ChainSolver):
    """It runs on the driver, and holds no pixels."""

    def __init__(
        self,
        executor: TileExecutor,
        task: Task,
        writer: ChainWriter,
        inputs: Inputs,
        on_save: Callable[[int], None],
    ) -> None:
        self._executor, self._scratch = executor, f"{TILES}/{task.job.name[-ID_LENGTH:]}"
        self._paths: tuple[TiledPath, TiledRisk | None] | None = None
        super().__init__(task, writer, inputs, on_save)

    def complete(self) -> None:
        super().complete()
        self._group.folder.delete_tree(self._scratch)

    @property
    def _stores_each(self) -> bool:
        """Solving the selected λ again costs less than storing every picture until then."""
        return self._job.arrays == "all"

    def _is_save_due(self) -> bool:
        return True  # the next round overwrites the state

    def _prepared(self, asked: tvsolve.Rule) -> tvsolve.Rule:
        axes = axes_of(self._group.attrs)
        call = asked, self._inputs.f, axes, self._chain.model, self._problem
        return self._executor.map(prepared_rule, [call], "preparing the rule")[0]

    def _solves(self, lams: Sequence[float]) -> Iterator[FinishedSolve]:
        for lam in lams:
            try:
                solve = self._solve(lam, self._start_slot(lam))
            except DamagedError:  # scratch is not synced, so a power cut may have spoilt it
                self._group.folder.delete_tree(self._scratch)
                self._paths = None
                solve = self._solve(lam, None)
            yield solve

    def _open_paths(self, start: int | None) -> tuple[TiledPath, TiledRisk | None]:
        job, inputs, attrs = self._job, self._inputs, dict(self._group.attrs)
        whole = TiledProblem.of(
            inputs.f.shape,
            job.chain.model,
            job.chain.tile or 0,
            weighted=inputs.tv_weight is not None,
            threads=self._task.threads,
            **problem_options(attrs, None),
        )
        guess = None
        if start is not None:
            files = chain_files(job.folder, job.name, attrs)
            guess = Lazy(
                inputs.f.shape, partial(files.picture, ChunkGrid.of(attrs), "u", int(start))
            )
        state = TileCheckpoints(job.folder, self._scratch, whole, {})
        given = TiledInputs(inputs.f, inputs.tv_weight, guess)
        path = TiledPath(self._executor, self._group.folder, state, given)
        return path, TiledRisk(
            self._executor, path, self._rule
        ) if self._rule.name == "sure" else None

    def _solve(self, lam: float, start: int | None) -> FinishedSolve:
        chain, slot = self._chain, self._slot(lam)
        path, risk = self._paths = self._paths or self._open_paths(start)
        checks = path.solve(lam, chain.tol, chain.max_iter)
        sure = risk(lam, chain.tol, chain.max_iter) if risk else math.nan
        if names := self._pictures_to_store(slot):
            self._writer.begin_pictures(slot)
        closing = _Closing(self._task, dict(self._group.attrs), self._inputs, lam, slot, names)
        state, last = path.state, checks[-1]
        calls = [
            (state.near(closing.reach(state.whole, tile)), tile)
            for tile in range(state.whole.tiling.count)
        ]
        label = f"λ = {lam:.4g}, storing at a gap of {last.gap:.1e}"
        all_sums, sizes = zip(*self._executor.map(closing, calls, label), strict=True)
        metrics = dict.fromkeys(tvsolve.METRICS, math.nan) | metrics_from_sums(all_sums)
        metrics |= {
            "lam": lam,
            "energy": last.energy,
            "lower_bound": last.lower_bound,
            "gap": last.gap,
            "converged": last.error <= chain.tol,
            "iterations": last.iteration,
            "seconds": last.seconds,
            "v_gnorm": work.g_norm(state.whole, lam),
            "sure": sure,
        }
        return FinishedSolve(metrics, history_of(checks), "cpu", state.cartoon, {}, sum(sizes))


@dataclass(frozen=True)
class _Closing:
    """What a worker does to a tile of a finished solve: measure it, and store its pictures."""

    task: Task
    attrs: Mapping[str, Any]
    inputs: Inputs
    lam: float
    slot: int
    names: Sequence[str]

    def reach(self, whole: TiledProblem, tile: int) -> Region:
        """What is read of the state. The chunks of an earlier run may stick out of the tile."""
        sides = zip(whole.tiling.core(tile), ChunkGrid.of(self.attrs).chunk, strict=False)
        ends = [max(span.stop + REACH, -(-span.stop // side) * side) for span, side in sides]
        spans = zip(whole.tiling.core(tile), ends, whole.tiling.shape, strict=True)
        return tuple(slice(span.start, min(end, size)) for span, end, size in spans)

    def __call__(self, state: TileCheckpoints, tile: int) -> tuple[MetricSums, int]:
        whole, box = state.whole, self.reach(state.whole, tile)
        core, shape = whole.tiling.core(tile), self.inputs.f.shape
        parts = {"u": state.cartoon()[box]}
        if whole.model().has_residual():
            parts["v"] = work.texture(whole, self.lam, self.inputs.f[box], parts["u"])
        pictures = {name: placed(part, box, shape) for name, part in parts.items()}
        sums = scoring.tile_sums(self.attrs, self.inputs, pictures["u"], core, pictures.get("v"))
        if not self.names:
            return sums, 0
        pixels = ChunkGrid.of(self.attrs)
        with claimed_tile(self.task, tile) as folder:
            key = chain_files(folder, self.task.job.name, dict(self.attrs)).chunk_key
            files = {
                key(name, self.slot, cell): pixels.encode_cell(pictures[name][pixels.box(cell)])
                for name in self.names
                for cell in cells_of(pixels, core)
            }
            folder.put_many(files, synced=True)
        return sums, sum(map(len, files.values()))

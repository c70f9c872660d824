"""One image solved in tiles, at one λ after another. A record of each round outlasts the driver."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from tvsolve._continuation import first_precision
from tvsolve._frame import Frame
from tvsolve._loop import Check
from tvsolve._tiles import coarse, work
from tvsolve._tiles.blocks import StoredBlocks
from tvsolve._tiles.checkpoints import Scratch, TileCheckpoints, Version
from tvsolve._tiles.problem import RegionReader, TiledProblem
from tvsolve._tiles.rounds import RoundScheduler, RoundState
from tvsolve._tiles.survey import Measures, TileStats
from tvsolve._tiles.tiling import Box, Tiling

T = TypeVar("T")
_RECORD, _COARSE = "round", "coarse"
_COARSE_TOL = 3e-4  # a closer coarse solution is no nearer to the fine one


class Executor(Protocol):
    """The caller's workers."""

    def map(
        self, function: Callable[..., T], calls: Sequence[tuple[object, ...]], label: str
    ) -> list[T]:
        """The function's value for each tuple of arguments. It may be called again for any."""


class TiledInputs(NamedTuple):
    """The arrays of a tiled problem."""

    f: RegionReader
    tv_weight: RegionReader | None = None
    guess: RegionReader | None = None  # of u, for a first solve

    def within(self, box: Box) -> tuple[np.ndarray, np.ndarray | None]:
        return self.f[box], None if self.tv_weight is None else self.tv_weight[box]


class TiledPath:
    """The rounds of an image's solves. It goes on from the checkpoints of the same tiles."""

    def __init__(
        self, executor: Executor, scratch: Scratch, whole: TiledProblem, inputs: TiledInputs
    ) -> None:
        self.state, self.inputs = TileCheckpoints(scratch, whole, {}), inputs
        self._executor = executor
        self._round_state: RoundState | None = None
        self._restore()

    def solve(self, lam: float, tol: float, max_iter: int | None) -> list[Check]:
        """Solve, and return the check of each round. `state` then holds the solution."""
        if not self.state.versions:
            self._measure()
        rounds = RoundScheduler(self.state.whole, lam, tol, max_iter, self._round_state)
        if rounds.needs_coarse_start():
            self._start_coarsely(rounds, tol, max_iter)
        while order := rounds.order():
            self._round(rounds, order, time.monotonic())
        return rounds.round_state.checks

    def _measure(self) -> None:
        whole = self.state.whole
        calls = [(whole, tile, self.inputs) for tile in range(whole.tiling.count)]
        stats = self._executor.map(_tile_stats, calls, "measuring")
        whole = whole.surveyed(stats)
        if any(each is None or each.has_wide_hole for each in stats):
            whole = replace(whole, tiling=replace(whole.tiling, wide_holes=True))
        self.state = replace(self.state, whole=whole)

    def _halved(self, lam: float) -> TiledPath:
        """The path of the problem at half the size, which goes on from its own checkpoints."""
        whole, scratch = self.state.whole, self.state.scratch.child(_COARSE)
        half, dtype = coarse.halved_problem(whole), first_precision(*whole.outline(), lam)

        def stored(name: str, source: RegionReader, frame: Frame) -> StoredBlocks:
            target = StoredBlocks(scratch.child(name), replace(half, frame=frame), dtype)
            calls = [(whole, source, target, blocks) for blocks in target.batches()]
            self._executor.map(coarse.write_halved, calls, "halving the image")
            return target

        f, weight = stored("f", self.inputs.f, half.frame), self.inputs.tv_weight
        if weight is not None:
            weight = stored("weight", weight, Frame.of(half.tiling.shape, axes=half.frame.spatial))
        return TiledPath(self._executor, scratch, half, TiledInputs(f, weight))

    def _start_coarsely(self, rounds: RoundScheduler, tol: float, max_iter: int | None) -> None:
        """Take the first round from a coarse solution. Its steps count only in the seconds."""
        started, lam = time.monotonic(), rounds.round_state.lam
        half = self._halved(lam)
        half.solve(coarse.halved_lam(self.state.whole, lam), max(tol, _COARSE_TOL), max_iter)
        assert half._round_state is not None, "a solve takes at least one round"
        self._round(rounds, rounds.order_after(half._round_state), started, half.state)
        half.state.scratch.clear()

    def _round(
        self,
        rounds: RoundScheduler,
        order: work.RoundParams,
        started: float,
        half: TileCheckpoints | None = None,
    ) -> None:
        tiling, tiles = self.state.whole.tiling, rounds.tiles()
        checks = rounds.round_state.checks
        label = f"λ = {order.lam:.4g}, round {len(checks) + 1}"
        label += f" from a gap of {checks[-1].gap:.1e}" if checks else ""
        calls = []
        for tile in tiles:
            window = tiling.window(tile)
            source = half and half.near(coarse.source_box(half.whole, window))
            calls.append((self.state.near(window), tile, self.inputs, order, source))
        versions, tile_results = zip(*self._executor.map(_advance, calls, label), strict=True)
        state = replace(self.state, versions={**self.state.versions, **_by(tiles, versions)})
        changed = tiling.around(tiles)
        shares = self._executor.map(
            _certify,
            [(state.near(tiling.window(t, 1)), t, self.inputs, order.lam) for t in changed],
            f"{label}, certifying",
        )
        rounds.record(_by(tiles, tile_results), _by(changed, shares), time.monotonic() - started)
        self.state, self._round_state = state, rounds.round_state
        self._save(rounds.round_state)

    def _save(self, round_state: RoundState) -> None:
        state = self.state
        record = {
            "layout": _layout(state.whole.tiling),
            "wide_holes": state.whole.tiling.wide_holes,
            "measures": state.whole.measures,
            "ledger": asdict(round_state),
            "versions": state.versions,
        }
        state.scratch.write(_RECORD, json.dumps(record).encode())
        state.delete_others()

    def _restore(self) -> None:
        record = json.loads(self.state.scratch.read(_RECORD) or b"{}")
        tiling = replace(self.state.whole.tiling, wide_holes=record.get("wide_holes", False))
        if record.get("layout") == _layout(tiling):
            whole = replace(self.state.whole, tiling=tiling, measures=Measures(*record["measures"]))
            versions = {int(tile): Version(*each) for tile, each in record["versions"].items()}
            self.state = replace(self.state, whole=whole, versions=versions)
            self._round_state = RoundState.restored(record["ledger"])
        self.state.delete_others()


def _layout(tiling: Tiling) -> list[int]:
    return [tiling.side, tiling.halo]


def _by(tiles: Sequence[int], values: Sequence[T]) -> dict[int, T]:
    return dict(zip(tiles, values, strict=True))


def _tile_stats(whole: TiledProblem, tile: int, inputs: TiledInputs) -> TileStats | None:
    return whole.tile_stats(tile, *inputs.within(whole.tiling.window(tile, 1)))


def _advance(
    state: TileCheckpoints,
    tile: int,
    inputs: TiledInputs,
    order: work.RoundParams,
    half: TileCheckpoints | None,
) -> tuple[Version, work.TileResult]:
    window = state.whole.tiling.window(tile)
    f, weight = inputs.within(window)
    start = coarse.start_of(state.whole, window, f, half) if half else state.read(window)
    guess = inputs.guess[window] if inputs.guess is not None and start is None else None
    new, tile_result = work.advance(state.whole, tile, order, f, weight, start, guess)
    return state.write(tile, new), tile_result


def _certify(state: TileCheckpoints, tile: int, inputs: TiledInputs, lam: float) -> work.GapTerms:
    window = state.whole.tiling.window(tile, 1)
    stitched = state.read(window)
    assert stitched is not None, "a round has written every tile"
    return work.certify(state.whole, tile, lam, *inputs.within(window), stitched)

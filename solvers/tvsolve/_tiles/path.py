"""One image solved in tiles, at one λ after another. A record of each round outlasts the driver."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from tvsolve._loop import Check
from tvsolve._tiles import work
from tvsolve._tiles.checkpoints import Scratch, TileCheckpoints, Version
from tvsolve._tiles.problem import TiledProblem
from tvsolve._tiles.rounds import RoundScheduler, RoundState
from tvsolve._tiles.survey import Measures, TileStats
from tvsolve._tiles.tiling import Box

T = TypeVar("T")
_RECORD = "round"


class RegionReader(Protocol):
    """An image that any worker can read by region."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, box: Box, /) -> np.ndarray: ...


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
        while order := rounds.order():
            self._round(rounds, order)
        return rounds.round_state.checks

    def _measure(self) -> None:
        whole = self.state.whole
        calls = [(whole, tile, self.inputs) for tile in range(whole.tiling.count)]
        stats = self._executor.map(_tile_stats, calls, "measuring")
        self.state = replace(self.state, whole=whole.surveyed(stats))

    def _round(self, rounds: RoundScheduler, order: work.RoundParams) -> None:
        started, tiling, tiles = time.monotonic(), self.state.whole.tiling, rounds.tiles()
        checks = rounds.round_state.checks
        label = f"λ = {order.lam:.4g}, round {len(checks) + 1}"
        label += f" from a gap of {checks[-1].gap:.1e}" if checks else ""
        calls = [(self.state.near(tiling.window(t)), t, self.inputs, order) for t in tiles]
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

    @property
    def _layout(self) -> list[int]:
        return [self.state.whole.tiling.side, self.state.whole.tiling.halo]

    def _save(self, round_state: RoundState) -> None:
        state = self.state
        record = {
            "layout": self._layout,
            "measures": state.whole.measures,
            "ledger": asdict(round_state),
            "versions": state.versions,
        }
        state.scratch.write(_RECORD, json.dumps(record).encode())
        state.delete_others()

    def _restore(self) -> None:
        record = json.loads(self.state.scratch.read(_RECORD) or b"{}")
        if record.get("layout") == self._layout:
            whole = replace(self.state.whole, measures=Measures(*record["measures"]))
            versions = {int(tile): Version(*each) for tile, each in record["versions"].items()}
            self.state = replace(self.state, whole=whole, versions=versions)
            self._round_state = RoundState.restored(record["ledger"])
        self.state.delete_others()


def _by(tiles: Sequence[int], values: Sequence[T]) -> dict[int, T]:
    return dict(zip(tiles, values, strict=True))


def _tile_stats(whole: TiledProblem, tile: int, inputs: TiledInputs) -> TileStats | None:
    return whole.tile_stats(tile, *inputs.within(whole.tiling.window(tile, 1)))


def _advance(
    state: TileCheckpoints, tile: int, inputs: TiledInputs, order: work.RoundParams
) -> tuple[Version, work.TileResult]:
    window = state.whole.tiling.window(tile)
    guess = inputs.guess[window] if inputs.guess is not None and not state.versions else None
    new, tile_result = work.advance(
        state.whole, tile, order, *inputs.within(window), state.read(window), guess
    )
    return state.write(tile, new), tile_result


def _certify(state: TileCheckpoints, tile: int, inputs: TiledInputs, lam: float) -> work.GapTerms:
    window = state.whole.tiling.window(tile, 1)
    stitched = state.read(window)
    assert stitched is not None, "a round has written every tile"
    return work.certify(state.whole, tile, lam, *inputs.within(window), stitched)

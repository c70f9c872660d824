"""One image solved in tiles, at one λ after another. A record of each round outlasts the driver."""

from __future__ import annotations

import json
import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import NamedTuple, TypeVar

import numpy as np

from tvsolve._pipeline_api import (
    Box,
    Check,
    Measures,
    RoundScheduler,
    RoundState,
    TiledProblem,
    TileStats,
    work,
)
from tvsweep._core.regions import Lazy
from tvsweep._run.tiled.executor import TileExecutor
from tvsweep._run.tiled.state import TileCheckpoints, Version
from tvsweep._store import chunks
from tvsweep._store.backend import StorageBackend

T = TypeVar("T")


class TiledInputs(NamedTuple):
    """The arrays of a problem, which can be pickled, and read by region on any worker."""

    f: Lazy
    tv_weight: Lazy | None = None
    guess: Lazy | None = None  # of u, for a first solve

    def within(self, box: Box) -> tuple[np.ndarray, np.ndarray | None]:
        return self.f[box], None if self.tv_weight is None else self.tv_weight[box]


class TiledPath:
    """It goes on from what an earlier run left under the state's prefix, if the tiles are the same.

    `folder` is the chain's claim, through which the driver writes.
    """

    def __init__(
        self,
        executor: TileExecutor,
        folder: StorageBackend,
        state: TileCheckpoints,
        given: TiledInputs,
    ) -> None:
        self.state, self.given, self._executor, self._folder = state, given, executor, folder
        self._round_state: RoundState | None = None
        self._restore()

    def beside(self, prefix: str, given: TiledInputs) -> TiledPath:
        """A path of the same model and tiles, on another image."""
        state = TileCheckpoints(self.state.folder, prefix, self.state.whole, {})
        return TiledPath(self._executor, self._folder, state, given)

    def solve(self, lam: float, tol: float, max_iter: int | None) -> list[Check]:
        """The check of each round. `state` then holds the solution, until the next call."""
        if not self.state.versions:
            self._survey()
        rounds = RoundScheduler(self.state.whole, lam, tol, max_iter, self._round_state)
        while order := rounds.order():
            self._round(rounds, order)
        return rounds.round_state.checks

    def _survey(self) -> None:
        whole = self.state.whole
        calls = [(whole, tile, self.given) for tile in range(whole.tiling.count)]
        stats = self._executor.map(_tile_stats, calls, "measuring")
        self.state = replace(self.state, whole=whole.surveyed(stats))

    def _round(self, rounds: RoundScheduler, order: work.RoundParams) -> None:
        started, tiling, tiles = time.monotonic(), self.state.whole.tiling, rounds.tiles()
        checks = rounds.round_state.checks
        label = f"λ = {order.lam:.4g}, round {len(checks) + 1}"
        label += f" from a gap of {checks[-1].gap:.1e}" if checks else ""
        calls = [(self.state.near(tiling.window(t)), t, self.given, order) for t in tiles]
        versions, tile_results = zip(*self._executor.map(_advance, calls, label), strict=True)
        state = replace(self.state, versions={**self.state.versions, **_by(tiles, versions)})
        changed = tiling.around(tiles)
        shares = self._executor.map(
            _certify,
            [(state.near(tiling.window(t, 1)), t, self.given, order.lam) for t in changed],
            f"{label}, certifying",
        )
        rounds.record(_by(tiles, tile_results), _by(changed, shares), time.monotonic() - started)
        self.state, self._round_state = state, rounds.round_state
        self._save(rounds.round_state)

    @property
    def _record_key(self) -> str:
        return f"{self.state.prefix}/round"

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
        self._folder.put(self._record_key, chunks.compress_with_crc(json.dumps(record).encode()))
        state.sweep_up(self._folder)

    def _restore(self) -> None:
        data = self.state.folder.get(self._record_key)
        record = json.loads(chunks.decompress(data)) if chunks.crc_ok(data) else {}
        if record.get("layout") == self._layout:
            whole = replace(self.state.whole, measures=Measures(*record["measures"]))
            versions = {int(tile): Version(*each) for tile, each in record["versions"].items()}
            self.state = replace(self.state, whole=whole, versions=versions)
            self._round_state = RoundState.restored(record["ledger"])
        self.state.sweep_up(self._folder)


def _by(tiles: Sequence[int], values: Sequence[T]) -> dict[int, T]:
    return dict(zip(tiles, values, strict=True))


def _tile_stats(whole: TiledProblem, tile: int, given: TiledInputs) -> TileStats | None:
    return whole.tile_stats(tile, *given.within(whole.tiling.window(tile, 1)))


def _advance(
    state: TileCheckpoints, tile: int, given: TiledInputs, order: work.RoundParams
) -> tuple[Version, work.TileResult]:
    window = state.whole.tiling.window(tile)
    guess = given.guess[window] if given.guess and not state.versions else None
    new, tile_result = work.advance(
        state.whole, tile, order, *given.within(window), state.read(window), guess
    )
    return state.write(tile, new), tile_result


def _certify(state: TileCheckpoints, tile: int, given: TiledInputs, lam: float) -> work.GapTerms:
    window = state.whole.tiling.window(tile, 1)
    stitched = state.read(window)
    assert stitched is not None, "a round has written every tile"
    return work.certify(state.whole, tile, lam, *given.within(window), stitched)

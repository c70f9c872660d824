"""SURE in tiles. The probe is drawn block by block, so that it does not depend on the tiling."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

import tvsolve
from tvsolve._pipeline_api import TiledProblem, noise_of, risk
from tvsweep._core.regions import Lazy, mosaic
from tvsweep._planning.solves import refuses_negatives
from tvsweep._run.tiled.executor import TileExecutor
from tvsweep._run.tiled.path import TiledInputs, TiledPath
from tvsweep._run.tiled.state import TileCheckpoints, cells_of
from tvsweep._store.backend import StorageBackend
from tvsweep._store.grid import ChunkGrid

_BLOCK_SIDES = {2: 256, 3: 64}  # by the number of axes; far wider than any noise is correlated


@dataclass(frozen=True)
class _Probe:
    """The nudged image and the weights of `tvsolve`'s probe, as scratch beside the store."""

    folder: StorageBackend
    prefix: str
    whole: TiledProblem
    f: Lazy
    rule: tvsolve.Rule

    @property
    def pixels(self) -> ChunkGrid:
        shape, spatial = self.f.shape, len(self.whole.tiling.shape)
        block = [*(min(n, _BLOCK_SIDES[spatial]) for n in shape[:spatial]), *shape[spatial:]]
        return ChunkGrid(shape, self.whole.frame.axes, chunk=block)

    def array(self, name: str) -> Lazy:
        read = partial(self.pixels.read, self.folder, f"{self.prefix}/{name}", None)
        return Lazy(self.f.shape, read)

    def _planes(self, part: np.ndarray) -> np.ndarray:
        planes = self.whole.planar(part)
        return np.where(np.isnan(planes).any(axis=0), np.nan, planes)

    def has_few_counts(self) -> bool:
        planes = self._planes(mosaic(self.f, len(self.whole.tiling.shape)))
        return risk.has_few_counts(noise_of(self.rule, len(planes)), planes)

    def draw(self, tile: int, few_counts: bool) -> float:
        """Write a tile's blocks. Returns their share of the trace."""
        pixels, trace = self.pixels, 0.0
        least = 0 if refuses_negatives(self.whole.name) else -np.inf
        for cell in cells_of(pixels, self.whole.tiling.core(tile)):
            planes = self._planes(self.f[pixels.box(cell)])
            noise, white = noise_of(self.rule, len(planes)), self.rule.draw(planes.shape, cell)
            probe = risk.probe(noise, planes, white, few_counts=few_counts)
            arrays = {"f": np.maximum(planes + probe.nudge, least), "weight": probe.weight}
            for name, values in arrays.items():
                data = pixels.encode_cell(self.whole.restore(values.astype(np.float32)))
                self.folder.put(f"{self.prefix}/{name}/{pixels.chunk_name(cell)}", data)
            trace += probe.trace
        return trace

    def sums(self, tile: int, plain: TileCheckpoints, nudged: TileCheckpoints) -> Sequence[float]:
        """A tile's share of ‖f - u‖², and of the response to the probe."""
        core = self.whole.tiling.core(tile)
        u = plain.cartoon()[core]
        response = self.array("weight")[core] * (nudged.cartoon()[core] - u)
        removed = np.square(self._planes(self.f[core] - u))
        return float(np.nansum(removed, dtype=float)), float(response.sum(dtype=float))


class TiledRisk:
    """A second path beside `plain`, on the nudged image."""

    def __init__(self, executor: TileExecutor, plain: TiledPath, rule: tvsolve.Rule) -> None:
        state, given = plain.state, plain.given
        # What an earlier run left is of use only if it had this very probe.
        prefix = f"{state.prefix}/sure-{rule.seed}-{rule.sigma!r}"
        self._executor, self._plain = executor, plain
        self._probe = probe = _Probe(state.folder, prefix, state.whole, given.f, rule)
        (few_counts,) = executor.map(probe.has_few_counts, [()], "drawing the probe")
        calls = [(tile, few_counts) for tile in range(state.whole.tiling.count)]
        self._trace = sum(executor.map(probe.draw, calls, "drawing the probe"))
        self._nudged = plain.beside(
            prefix, TiledInputs(probe.array("f"), given.tv_weight, given.guess)
        )

    def __call__(self, lam: float, tol: float, max_iter: int | None) -> float:
        """`plain` holds the solution at this λ."""
        self._nudged.solve(lam, tol, max_iter)
        whole, states = self._plain.state.whole, (self._plain.state, self._nudged.state)
        calls = [
            (tile, *(state.near(whole.tiling.core(tile)) for state in states))
            for tile in range(whole.tiling.count)
        ]
        sums = self._executor.map(self._probe.sums, calls, f"λ = {lam:.4g}, estimating the risk")
        count = whole.measures.known_pixels * whole.frame.planar_shape[0]
        removed, response = np.sum(sums, axis=0).tolist()
        return risk.mean_risk(removed, response, self._trace, count)

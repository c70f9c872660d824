"""SURE in tiles. The probe is drawn block by block, so that it does not depend on the tiling."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tvsolve._selection import risk
from tvsolve._selection.rule import Rule, noise_of
from tvsolve._tiles.blocks import StoredBlocks
from tvsolve._tiles.checkpoints import TileCheckpoints
from tvsolve._tiles.path import Executor, TiledPath
from tvsolve._tiles.problem import RegionReader, TiledProblem


@dataclass(frozen=True)
class _TiledProbe:
    """The nudged image and the weights of `risk.probe`, for an image that nobody holds whole."""

    whole: TiledProblem
    f: RegionReader
    rule: Rule
    nudged: StoredBlocks
    weight: StoredBlocks

    def _planes(self, part: np.ndarray) -> np.ndarray:
        planes = self.whole.planar(part)
        return np.where(np.isnan(planes).any(axis=0), np.nan, planes)

    def has_few_counts(self, sample: Callable[[], np.ndarray]) -> bool:
        planes = self._planes(sample())
        return risk.has_few_counts(noise_of(self.rule, len(planes)), planes)

    def draw(self, block: int, few_counts: bool) -> float:
        """Write one block, and return its share of the trace."""
        blocks = self.nudged.blocks
        planes = self._planes(self.f[(core := blocks.core(block))])
        channel = (0,) if "c" in self.whole.frame.axes else ()
        place = (*(span.start // blocks.side for span in core), *channel)
        noise, white = noise_of(self.rule, len(planes)), self.rule.draw(planes.shape, place)
        probe = risk.probe(noise, planes, white, few_counts=few_counts)
        nudged = planes + probe.nudge
        try:
            self.whole.model().check_values(-1.0)
        except ValueError:  # a model for counts
            nudged = np.maximum(nudged, 0)
        self.nudged.write(block, nudged)
        self.weight.write(block, probe.weight)
        return probe.trace

    def sums(self, tile: int, plain: TileCheckpoints, nudged: TileCheckpoints) -> Sequence[float]:
        """A tile's share of ‖f - u‖², and of the response to the probe."""
        core = self.whole.tiling.core(tile)
        u = plain.cartoon(core)
        response = self.weight[core] * (nudged.cartoon(core) - u)
        removed = np.square(self._planes(self.f[core] - u))
        return float(np.nansum(removed, dtype=float)), float(response.sum(dtype=float))


class TiledRisk:
    """SURE along the path `plain`, from a second path on the nudged image."""

    def __init__(
        self, executor: Executor, plain: TiledPath, rule: Rule, sample: Callable[[], np.ndarray]
    ) -> None:
        self._executor, self._plain, whole = executor, plain, plain.state.whole
        # What an earlier run left is of use only if it had this very probe.
        scratch = plain.state.scratch.child(f"sure-{rule.seed}-{rule.sigma!r}")
        nudged, weight = (StoredBlocks(scratch.child(name), whole) for name in ("f", "weight"))
        self._probe = probe = _TiledProbe(whole, plain.inputs.f, rule, nudged, weight)
        (few_counts,) = executor.map(probe.has_few_counts, [(sample,)], "drawing the probe")
        calls = [(probe, blocks, few_counts) for blocks in nudged.batches()]
        self._trace = sum(executor.map(_draw_blocks, calls, "drawing the probe"))
        self._nudged = TiledPath(executor, scratch, whole, plain.inputs._replace(f=nudged))

    def __call__(self, lam: float, tol: float, max_iter: int | None) -> float:
        """The risk at a λ whose solution `plain` holds."""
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


def _draw_blocks(probe: _TiledProbe, blocks: Sequence[int], few_counts: bool) -> float:
    return sum(probe.draw(block, few_counts) for block in blocks)

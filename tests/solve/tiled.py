"""The rounds of a tiled solve, with the state in memory."""

import numpy as np

from tvsolve._tiles import work
from tvsolve._tiles.problem import TiledProblem
from tvsolve._tiles.rounds import Rounds


class InMemory:
    def __init__(self, f, model, side, tv_weight=None, **options):
        self.f, self.weight, self.state, self.ledger = f, tv_weight, None, None
        whole = TiledProblem.of(f.shape, model, side, weighted=tv_weight is not None, **options)
        self.tiling = whole.tiling
        tiles = range(self.tiling.count)
        self.whole = whole.surveyed([whole.glimpse(t, *self.inputs(t, 1)) for t in tiles])

    def inputs(self, tile, margin=None):
        box = self.tiling.window(tile, margin)
        return self.f[box], None if self.weight is None else self.weight[box]

    def part(self, tile, margin=None):
        box = self.tiling.window(tile, margin)
        return self.state and work.TileState(*(array[..., *box] for array in self.state))

    def round(self, order, tiles):
        new = {t: work.advance(self.whole, t, order, *self.inputs(t), self.part(t)) for t in tiles}
        shape = self.whole.frame.planar_shape
        old = self.state or (np.zeros(shape), np.zeros((len(shape) - 1, *shape)))
        dtype = max(state.u.dtype.name for state, _ in new.values())
        self.state = work.TileState(*(array.astype(dtype) for array in old))
        for tile, (state, _) in new.items():
            for array, part in zip(self.state, state, strict=True):
                array[..., *self.tiling.core(tile)] = part
        shares = {
            t: work.certify(self.whole, t, order.lam, *self.inputs(t, 1), self.part(t, 1))
            for t in self.tiling.around(tiles)
        }
        return {tile: effort for tile, (_, effort) in new.items()}, shares

    def solve(self, lam, tol=1e-4, max_iter=None):
        """The last check. `rounds` then has the efforts of each round."""
        rounds, self.rounds = Rounds(self.whole, lam, tol, max_iter, self.ledger), []
        while order := rounds.order():
            efforts, shares = self.round(order, rounds.tiles())
            rounds.record(efforts, shares, 0.0)
            self.rounds.append(efforts)
        self.ledger, self.u = rounds.ledger, self.whole.restore(self.state.u)
        return rounds.ledger.checks[-1]

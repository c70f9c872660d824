"""The rounds of a tiled solve, with the state in memory, against the conic oracle."""

import numpy as np
import pytest

import tvsolve
from solve import conic
from solve.cases import picture
from tvsolve._tiles import work
from tvsolve._tiles.problem import TiledProblem
from tvsolve._tiles.rounds import RoundScheduler
from tvsolve._tiles.scope import MODELS


class InMemory:
    def __init__(self, f, model, side, tv_weight=None, **options):
        self.f, self.weight, self.state, self.round_state = f, tv_weight, None, None
        whole = TiledProblem.of(f.shape, model, side, weighted=tv_weight is not None, **options)
        self.tiling = whole.tiling
        tiles = range(self.tiling.count)
        self.whole = whole.surveyed([whole.tile_stats(t, *self.inputs(t, 1)) for t in tiles])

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
        return {tile: tile_result for tile, (_, tile_result) in new.items()}, shares

    def solve(self, lam, tol=1e-4, max_iter=None):
        """The last check. `rounds` then has the results of each round."""
        rounds, self.rounds = RoundScheduler(self.whole, lam, tol, max_iter, self.round_state), []
        while order := rounds.order():
            tile_results, shares = self.round(order, rounds.tiles())
            rounds.record(tile_results, shares, 0.0)
            self.rounds.append(tile_results)
        self.round_state, self.u = rounds.round_state, self.whole.restore(self.state.u)
        return rounds.round_state.checks[-1]


def holed(f):
    """With scattered holes, and one that swallows a whole tile of 6 with its neighbours' edges."""
    f = f.copy()
    f[np.random.default_rng(1).random(f.shape[:2]) < 0.15] = np.nan
    f[5:13, 5:13] = np.nan
    return f


def grey():
    return np.abs(picture((19, 22)))


IMAGES = {
    "grey": lambda: (grey(), {}),
    "holed colour": lambda: (holed(np.abs(picture((15, 16), colour=True))), {"axes": "yxc"}),
    "volume": lambda: (
        np.random.default_rng(2).random((7, 8, 9), np.float32),
        {"axes": "zyx", "spacing": (2.0, 1.0, 1.0)},
    ),
    "constrained": lambda: (grey(), {"tv_weight": np.linspace(0.5, 2, 19 * 22).reshape(19, 22)}),
}
LAMS = {"tv_l1": (0.5, 1.1), "tv_linf": (0.04, 0.1)}


@pytest.mark.parametrize("image", IMAGES)
@pytest.mark.parametrize("model", MODELS)
def test_the_certificate_is_that_of_the_whole_image(model, image):
    f, options = IMAGES[image]()
    tiled = InMemory(f, model, 6, **options)
    for lam in LAMS.get(model, (0.05, 0.2)):
        check = tiled.solve(lam, 1e-3)
        optimum = conic.optimum(f, model, lam, **options)
        assert check.gap <= 1e-3
        assert check.lower_bound <= optimum * (1 + 1e-6) and optimum <= check.energy * (1 + 1e-6)
    if model != "tv_linf":  # whose constraint the oracle would find broken by rounding
        at_u = conic.optimum(f, model, lam, at=tiled.u.astype(float), **options)
        assert check.energy == pytest.approx(at_u, rel=1e-5)


def test_a_solve_that_is_cut_short_still_brackets_the_optimum():
    f = grey()
    optimum = conic.optimum(f, "rof", 0.5)
    for steps in (1, 3, 20):
        check = InMemory(f, "rof", 6).solve(0.5, max_iter=steps)
        assert check.iteration == steps and check.gap > 1e-4
        assert check.lower_bound < optimum < check.energy


def test_bounds_hold_and_a_tight_tolerance_moves_to_float64():
    f, bounds = grey(), (0.3, 0.6)
    tiled = InMemory(f, "rof", 8, bounds=bounds)
    check = tiled.solve(0.1, 1e-8)
    assert tiled.u.dtype == np.float64 and tiled.u.min() >= 0.3 and tiled.u.max() <= 0.6
    assert check.energy == pytest.approx(conic.optimum(f, "rof", 0.1, bounds=bounds), rel=1e-6)


def test_wide_regions_leave_no_seams_and_quiet_tiles_sit_out():
    f = np.full((64, 256), 0.5, np.float32)
    f[:, :96] = picture((64, 96))
    tiled = InMemory(f, "rof", 32)
    tiled.solve(0.3)
    exact = tvsolve.decompose(f, "rof", 0.3, tol=1e-7)
    assert np.square(tiled.u - exact.u).sum() <= 2 * 0.3 * 1.01e-4 * exact.energy
    assert len(tiled.rounds[-1]) < len(tiled.rounds[0]) == 16


def test_a_hot_pixel_does_not_hide_the_rest():
    f = picture((48, 48))
    f[7, 9] = 1e6
    tiled = InMemory(f, "rof", 16)
    tiled.solve(0.2)
    errors = np.abs(tiled.u - tvsolve.decompose(f.astype(float), "rof", 0.2, tol=1e-12).u)
    errors[7, 9] = 0
    assert np.sqrt(np.mean(errors**2)) < 2e-3


@pytest.mark.parametrize("level", [0.0, 0.7])
def test_a_constant_image_and_a_lam_of_zero_are_left_alone(level):
    for f, lam in ((np.full((20, 20), level, np.float32), 0.1), (grey(), 0.0)):
        tiled = InMemory(f, "rof", 8)
        assert tiled.solve(lam).gap == 0
        assert np.array_equal(tiled.u, f)

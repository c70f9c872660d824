"""Holes that are wider than a tile's halo, through the whole of `TiledPath`."""

import dataclasses

import numpy as np
import pytest

import tvsolve
from solve import conic
from solve.cases import picture
from tvsolve._tiles import blocks
from tvsolve._tiles.path import TiledInputs, TiledPath
from tvsolve._tiles.problem import TiledProblem
from tvsolve._tiles.scope import MODELS


@dataclasses.dataclass
class Files:
    """A `Scratch` in memory."""

    files: dict = dataclasses.field(default_factory=dict)
    folder: str = ""

    def child(self, name):
        return Files(self.files, f"{self.folder}{name}/")

    def _own(self):
        return [path for path in self.files if path.startswith(self.folder)]

    def names(self):
        return [path.removeprefix(self.folder).split("/")[0] for path in self._own()]

    def clear(self):
        for path in self._own():
            del self.files[path]

    def write(self, name, data):
        self.files[self.folder + name] = data

    def read(self, name):
        return self.files.get(self.folder + name)

    def write_raw(self, files):
        self.files.update({self.folder + name: data for name, data in files.items()})
        return dict.fromkeys(files, 0)

    def read_raw(self, name, checksum):
        return self.files[self.folder + name]


class Killed(Exception):
    pass


class Workers:
    def __init__(self, most_calls=np.inf):
        self.labels, self.most_calls = [], most_calls

    def map(self, function, calls, label):
        if len(self.labels) >= self.most_calls:
            raise Killed
        self.labels.append(label)
        return [function(*call) for call in calls]


class Watched:
    """An image that records the most values that were read at once."""

    def __init__(self, values):
        self.values, self.shape, self.most = values, values.shape, 0

    def __getitem__(self, box):
        self.most = max(self.most, self.values[box].size)
        return self.values[box]


def path_of(f, model, side, workers=None, files=None, tv_weight=None, **options):
    whole = TiledProblem.of(f.shape, model, side, weighted=tv_weight is not None, **options)
    return TiledPath(workers or Workers(), files or Files(), whole, TiledInputs(f, tv_weight))


def cartoon(path):
    return path.state.cartoon(tuple(map(slice, [0] * 3, path.state.whole.tiling.shape)))


def holed(shape, hole, **options):
    f = np.abs(picture(shape, **options))
    f[hole] = np.nan
    return f


CASES = {
    **{model: (model, holed((23, 21), np.s_[6:19, 4:17]), {}) for model in MODELS},
    "colour": (
        "rof",
        holed((17, 19), np.s_[:12, 8:], colour=True),
        {"axes": "yxc", "tv_weight": np.linspace(0.5, 2, 17 * 19).reshape(17, 19)},
    ),
    "bounds": ("rof", holed((17, 19), np.s_[4:, :11]), {"bounds": (0.3, 0.6)}),
    "volume": (
        "rof",
        np.stack([holed((9, 13), np.s_[:, 3:] if z < 5 else np.s_[:0]) + z / 9 for z in range(7)]),
        {"axes": "zyx", "spacing": (2.0, 1.0, 1.0)},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_certificate_holds_after_a_coarse_start(case):
    model, f, options = CASES[case]
    workers, lam = Workers(), 0.8 if model == "tv_l1" else 0.08
    check = path_of(f, model, 12, workers, **options).solve(lam, 1e-3, None)[-1]
    optimum = conic.optimum(f, model, lam, **options)
    assert "halving the image" in workers.labels and check.gap <= 1e-3
    assert check.lower_bound <= optimum * (1 + 1e-6) and optimum <= check.energy * (1 + 1e-6)


@pytest.mark.parametrize("scale", [1.0, 1e-60])
def test_a_hole_wider_than_a_tile_takes_few_rounds(scale):
    f = scale * holed((83, 70), np.s_[20:60, 15:55]).astype(float)
    checks = path_of(f, "rof", 32).solve(0.05 * scale, 1e-4, None)
    whole = tvsolve.decompose(f, "rof", 0.05 * scale)
    assert checks[-1].gap <= 1e-4 and checks[-1].lower_bound <= whole.energy
    assert len(checks) <= 15 and checks[-1].iteration <= 1.2 * whole.iterations


def test_one_step_from_the_coarse_start_has_filled_the_hole(monkeypatch):
    """The hole swallows whole windows, and no task may read much more than one."""
    monkeypatch.setitem(blocks.BLOCK_SIDES, 2, 64)
    f = np.zeros((330, 331), np.float32)
    f[:, 160:] = 1
    truth, f[40:290, 20:140] = f.copy(), np.nan
    image, workers = Watched(f), Workers()
    path = path_of(image, "rof", 64, workers)
    path.solve(0.05, 1e-3, 1)
    assert np.abs(cartoon(path) - truth)[np.isnan(f)].max() < 0.05
    assert workers.labels.count("halving the image") == 3 and image.most <= (64 + 2 * 64) ** 2


def test_scattered_missing_pixels_need_no_coarse_start():
    f, workers = holed((40, 40), np.random.default_rng(0).random((40, 40)) < 0.3), Workers()
    path = path_of(f, "rof", 16, workers)
    assert path.solve(0.05, 1e-3, None)[-1].gap <= 1e-3
    assert "halving the image" not in workers.labels and path.state.whole.tiling.halo == 8


def test_a_solve_that_is_killed_at_any_point_goes_on_to_the_same_pixels():
    f, calm = holed((40, 36), np.s_[8:30, 6:28]), Workers()
    expected = path_of(f, "rof", 20, calm)
    steps = expected.solve(0.05, 3e-4, None)[-1].iteration
    for calls in range(1, len(calm.labels)):
        files, workers = Files(), Workers()
        with pytest.raises(Killed):
            path_of(f, "rof", 20, Workers(calls), files).solve(0.05, 3e-4, None)
        path = path_of(f, "rof", 20, workers, files)
        assert path.solve(0.05, 3e-4, None)[-1].iteration == steps
        assert np.array_equal(cartoon(path), cartoon(expected))
        # At most the halving, the measuring at both sizes and half a round are done twice.
        assert calls + len(workers.labels) <= len(calm.labels) + 4
        assert not files.child("coarse").names()

"""What speeds a solve up must save steps where it is meant to, and cost few where it cannot."""

import numpy as np
from skimage import data

import tvsolve
import tvsweep
from tvsolve._methods import iterate


def steps_over_plain(monkeypatch, f, model, lams, **options):
    """The plain algorithm is that of a long solve: without relaxation, or with a full anchor."""
    usual = list(tvsolve.path(f, model, lams, **options))
    monkeypatch.setattr(iterate, "_LONG_SOLVE", -1)
    plain = list(tvsolve.path(f, model, lams, **options))
    for one, other in zip(usual, plain, strict=True):
        assert one.converged and one.lower_bound <= other.energy and other.lower_bound <= one.energy
    return sum(x.iterations for x in usual) / sum(x.iterations for x in plain)


def test_relaxation_saves_steps_along_a_path(monkeypatch):
    f = data.camera()[::4, ::4]
    assert steps_over_plain(monkeypatch, f, "rof", np.geomspace(0.02, 0.5, 8)) < 0.8


def test_a_weak_anchor_saves_steps_where_regions_are_wide(monkeypatch):
    f = data.camera()[::2, ::2]
    assert steps_over_plain(monkeypatch, f, "tv_linf", [0.15, 0.2], tol=1e-3) < 0.9


def test_relaxation_ends_where_weights_cut_a_picture_into_small_pieces(monkeypatch):
    rng = np.random.default_rng(35)
    f, weight = data.camera()[200:207, 200:221], 5 * rng.random((7, 21))
    weight[rng.random((7, 21)) < 0.3] = 0
    assert steps_over_plain(monkeypatch, f, "rof", [4.0, 5.0], tv_weight=weight, tol=1e-3) < 1.2


def test_results_that_depend_on_the_steps_are_those_that_were_released():
    f = tvsweep.sample("camera", 64)
    f = np.float32(f + np.random.default_rng(0).normal(0, 0.06, f.shape))
    results = tvsolve.decompose(f, "rtv", 0.2), tvsolve.denoise(f), tvsolve.cartoon(f, period=6)
    removed = [np.linalg.norm(result.v) for result in results]
    np.testing.assert_allclose(removed, [3.97398, 3.30452, 4.64072], rtol=1e-4)

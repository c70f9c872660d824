"""The axis b: each image must come out as it does alone."""

import math

import numpy as np
import pytest
import xarray as xr

import tvsolve

RNG = np.random.default_rng(0)
DISC = 1.0 * (np.hypot(*np.mgrid[-16:16, -12:12]) < 8)
CLEAN = np.stack([0.2 + DISC / 2, 0.7 - DISC / 4, 0.4 + 0 * DISC])[:, None]
BATCH = CLEAN + RNG.normal(0, 1, CLEAN.shape) * np.reshape([0.02, 0.1, 0.05], (3, 1, 1, 1))
CALLS = {
    "decompose": lambda f, axes: tvsolve.decompose(f, "rof", 0.1, axes=axes),
    "residual": lambda f, axes: tvsolve.decompose(f, "a2bc", 0.1, axes=axes, tol=1e-2),
    "path": lambda f, axes: list(tvsolve.path(f, "rof", iter([0.05, 0.1]), axes=axes))[-1],
    "layers": lambda f, axes: tvsolve.layers(f, "rof", iter([0.05, 0.2]), axes=axes)[-1],
    "choose": lambda f, axes: tvsolve.choose(f, "rof", "sure", axes=axes).result,
    "denoise": lambda f, axes: tvsolve.denoise(f, axes=axes),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_each_image_is_solved_apart(call):
    whole, alone = call(BATCH, "bcyx"), [call(f, "cyx") for f in BATCH]
    for name in ("u", "v", "residual"):
        np.testing.assert_array_equal(getattr(whole, name), [getattr(r, name) for r in alone])
    for name in ("energy", "lower_bound", "iterations"):
        np.testing.assert_equal(getattr(whole, name), sum(getattr(r, name) for r in alone))
    np.testing.assert_equal([r.gap for r in whole.images], [r.gap for r in alone])
    np.testing.assert_equal([whole.gap, *whole.history["gap"]], [max(r.gap for r in alone)] * 2)
    assert whole.converged and whole.w is None


def test_the_axis_may_stand_anywhere_and_have_holes():
    f = np.ma.masked_greater(BATCH[:, 0].transpose(1, 0, 2), 0.9)
    u = tvsolve.decompose(f, "rof", 0.1, axes="ybx", spacing=(2, 1)).u
    np.testing.assert_array_equal(u[:, 1], tvsolve.decompose(f[:, 1], "rof", 0.1, spacing=(2, 1)).u)


@pytest.mark.parametrize("shape", [(32, 24), (3, 32, 24), (3, 1, 32, 24), (1, 1, 32, 24)])
def test_weights_are_shared_or_each_images_own(shape):
    weight = np.random.default_rng(1).uniform(0.5, 2, shape)
    u = tvsolve.decompose(BATCH, "rof", 0.1, axes="bcyx", tv_weight=weight).u
    last = tvsolve.decompose(BATCH[2, 0], "rof", 0.1, tv_weight=weight.reshape(-1, 32, 24)[-1])
    np.testing.assert_array_equal(u[2, 0], last.u)


def test_each_image_starts_from_its_own_result():
    first = tvsolve.decompose(BATCH, "rof", 0.1, axes="bcyx", tol=1e-5)
    again = tvsolve.decompose(BATCH, "rof", 0.1, axes="bcyx", start=first)
    assert max(each.iterations for each in again.images) <= 4
    assert tvsolve.decompose(BATCH, "rof", 0.1, axes="bcyx", start=first.u).converged


def test_one_image_that_stops_early_shows():
    with pytest.warns(tvsolve.ConvergenceWarning):
        result = tvsolve.decompose([0 * DISC, DISC], "rof", 0.5, axes="byx", max_iter=2)
    assert [each.converged for each in result.images] == [True, False] and not result.converged


def test_each_image_gets_its_own_lam():
    choice = tvsolve.choose(BATCH, "rof", "psnr", clean=CLEAN, axes="bcyx")
    alone = [
        tvsolve.choose(f, "rof", "psnr", clean=c, axes="cyx")
        for f, c in zip(BATCH, CLEAN, strict=True)
    ]
    assert [each.result.lam for each in choice.images] == [each.result.lam for each in alone]
    assert math.isnan(choice.result.lam) and choice.selection.lam is None


def test_a_job_keeps_the_labels():
    f = xr.DataArray(BATCH[:, 0], {"well": ["a", "b", "c"]}, ("well", "y", "x"))
    u = tvsolve.denoise(f, axes="byx").u
    np.testing.assert_array_equal(u.sel(well="b"), tvsolve.denoise(BATCH[1, 0]).u)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": "byx"}, "a distinct letter for each axis"),
        ({"axes": "bbyx"}, "a distinct letter for each axis"),
        ({"channel_axis": 0}, "contradicts"),
        ({"tv_weight": np.ones((2, 32, 24))}, r"\(3, 32, 24\) for each"),
        ({"start": BATCH[0]}, "start has shape"),
        ({"start": tvsolve.decompose(DISC, "rof", 0)}, "a batch of 3 images"),
        ({"f": BATCH[:0]}, "empty"),
        ({"f": [BATCH[0], BATCH[1] * math.inf]}, "image 1 of the batch"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        tvsolve.decompose(**{"f": BATCH, "model": "rof", "lam": 0.1, "axes": "bcyx", **options})


def test_what_takes_one_image_says_so():
    with pytest.raises(ValueError, match="one image of the batch at a time"):
        tvsolve.estimate_noise(BATCH, axes="bcyx")
    with pytest.raises(ValueError, match="start is the result of a batch"):
        tvsolve.decompose(DISC, "rof", 0.1, start=CALLS["decompose"](BATCH, "bcyx"))

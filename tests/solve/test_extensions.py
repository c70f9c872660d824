"""Signals, volumes, missing pixels, weights and bounds, against the conic solver."""

import array_api_strict as strict
import numpy as np
import pytest
from scipy import ndimage
from skimage.metrics import structural_similarity

import tvsolve
from solve import conic
from solve.cases import SKEWED, SYMMETRIC, middle_lam, picture

ORACLE = 5e-6  # the conic solver's own accuracy
SPACING = (1.5, 0.5, 0.75)


def able(feature):
    return [name for name, x in tvsolve.models().items() if x.convex and feature in x.features]


def volume(colour=False):
    whole = picture((8, 9), colour).clip(0)
    return np.stack([whole[k : k + 5, k : k + 6] for k in range(4)])


def holed(f, ndim=2):
    f = f.copy()
    f[np.random.default_rng(3).random(f.shape[:ndim]) < 0.2] = np.nan
    f[:2, 1:4] = np.nan
    return f


def assert_certified(f, name, lam=None, **options):
    lam = lam or middle_lam(name, {})
    best, result = (
        conic.optimum(f, name, lam, **options),
        tvsolve.decompose(f, name, lam, **options),
    )
    assert result.history["lower_bound"].max() <= best * (1 + ORACLE)
    assert best * (1 - ORACLE) <= result.energy <= best * (1 + 1e-4 + ORACLE)
    assert conic.optimum(f, name, lam, at=result.u, **options) <= result.energy * (1 + 4 * ORACLE)
    return result


@pytest.mark.parametrize("name", able("volumes"))
def test_a_signal_and_a_spaced_volume(name):
    # At ε = 1 this energy is a small difference of large sums, beyond the conic solver.
    params = {"epsilon": 0.05} if name == "surface_linf" else {}
    assert_certified(picture().clip(0).ravel()[:50], name, axes="x", **params)
    assert_certified(volume(colour=True), name, axes="zyxc", spacing=SPACING, **params)


@pytest.mark.parametrize("name", able("missing"))
def test_missing_pixels_and_weights(name):
    f = holed(picture(colour=True).clip(0))
    f[5, 5, 1] = np.nan  # one channel is enough
    weight = np.random.default_rng(0).uniform(-0.3, 2, f.shape[:2]).clip(0.2 * (name == "tgv"))
    result = assert_certified(f, name, tv_weight=weight)
    assert np.isfinite(result.u).all()
    np.testing.assert_array_equal(np.isnan(result.v).all(axis=2), np.isnan(f).any(axis=2))


@pytest.mark.parametrize("name", able("bounds"))
@pytest.mark.parametrize("blur", [{}, {"blur": SYMMETRIC}], ids=["sharp", "blurred"])
def test_bounds_hold_exactly(name, blur):
    f = picture().clip(0)
    low, high = np.quantile(f.astype(float), [0.3, 0.8])
    for bounds in ((low, high), (None, high)):
        u = assert_certified(f, name, 0.02, bounds=bounds, **blur).u.astype(float)
        assert (bounds[0] or -1) <= u.min() and u.max() <= high


@pytest.mark.parametrize("name", ["rof", "huber", "tgv", "poisson"])
def test_blur_with_holes_and_weights_and_on_a_volume(name):
    f = np.random.default_rng(0).poisson(10 * picture().clip(0)) / 10
    weight = np.linspace(0.5, 2, f.size).reshape(f.shape)
    assert_certified(holed(f), name, 0.02, blur=SKEWED, tv_weight=weight)
    kernel = np.random.default_rng(1).dirichlet(np.ones(12)).reshape(3, 2, 2)
    assert_certified(volume(), name, 0.02, blur=kernel, axes="zyx", spacing=SPACING)


@pytest.mark.parametrize("name", ["rof", "tv_l1", "osv", "tgv"])
def test_another_device_takes_the_same_steps_on_a_volume(name, unconverged_is_fine):
    f = volume() if name == "osv" else holed(volume(), 3)
    options = {"axes": "zyx", "spacing": SPACING, "max_iter": 3}
    here = tvsolve.decompose(f, name, 0.5, **options)
    there = tvsolve.decompose(
        strict.asarray(f, device=strict.Device("device1")), name, 0.5, **options
    )
    np.testing.assert_allclose(np.from_dlpack(there.u, device="cpu"), here.u, atol=1e-5)
    assert there.lower_bound == pytest.approx(here.lower_bound, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "params"),
    [("rof", {"blur": "motion:3:30"}), ("tv_gabor", {"angle": 30}), ("rtv", {}), ("tgv", {})],
)
def test_the_order_of_the_axes_changes_nothing(name, params, unconverged_is_fine):
    f = picture(colour=True)
    usual = tvsolve.decompose(f, name, 0.05, max_iter=20, **params)
    turned = tvsolve.decompose(f.transpose(1, 2, 0), name, 0.05, axes="xcy", max_iter=20, **params)
    np.testing.assert_allclose(turned.u.transpose(2, 0, 1), usual.u, atol=1e-5)


def test_the_coarse_start_saves_steps_on_a_volume(monkeypatch):
    f = np.stack([picture((35, 33), seed=k) + 0.3 * (k > 8) for k in range(21)])
    coarse = tvsolve.decompose(f, "rof", 1.0, axes="zyx", tol=1e-3)
    monkeypatch.setattr("tvsolve._methods.pyramid._LEAST_WIDTH", np.inf)
    assert (
        coarse.iterations < 0.7 * tvsolve.decompose(f, "rof", 1.0, axes="zyx", tol=1e-3).iterations
    )


def test_a_mask_is_missing_pixels_and_their_values_do_not_count():
    f = (255 * picture().clip(0, 1)).astype(np.uint8)
    mask = np.isnan(holed(picture()))
    masked = tvsolve.decompose(np.ma.array(np.where(mask, 255, f), mask=mask), "rof", 0.1)
    with_nan = tvsolve.decompose(np.where(mask, np.nan, f / np.float32(255)), "rof", 0.1)
    np.testing.assert_array_equal(masked.u, with_nan.u)


@pytest.mark.parametrize("name", [name for name in able("missing") if name != "tgv"])
def test_lam_zero_only_fills_the_holes(name):
    f = np.array([0.2, np.nan, 0.2, 0.8, 0.8])
    np.testing.assert_allclose(
        tvsolve.decompose(f, name, 0, axes="x").u[:3],
        0.2,
        atol=0.15 if name == "surface_linf" else 5e-3,
    )


def test_a_constant_image_obeys_its_bounds():
    result = tvsolve.decompose(np.zeros((3, 4)), "rof", 0.5, bounds=(0.25, None))
    np.testing.assert_array_equal(result.u, 0.25)
    assert result.energy == pytest.approx(12 * 0.25**2)


def test_the_g_norm_of_a_spaced_volume():
    layout = {"axes": "zyx", "spacing": SPACING}
    lower, upper = tvsolve.g_norm_bounds(volume(), **layout)
    assert lower <= conic.g_norm(volume(), **layout) * (1 + ORACLE) <= upper * (1 + 2 * ORACLE)


def test_blur_of_a_volume_and_of_holes():
    f = volume().astype(float)
    gaussian = ndimage.gaussian_filter(f, (0.5, 1, 1), radius=(2, 3, 3))
    np.testing.assert_allclose(
        tvsolve.blur(f, "gaussian:1", axes="zyx", spacing=(2, 1, 1)), gaussian
    )
    f[1, 2, 3] = np.nan
    by_slices = ndimage.convolve(f, SKEWED[None])
    np.testing.assert_allclose(tvsolve.blur(f, SKEWED, axes="zyx"), by_slices)


@pytest.mark.parametrize("axes", ["x", "yx", "zyx"])
def test_ssim_is_scikit_images_and_leaves_out_holes(axes):
    rng, shape = np.random.default_rng(0), (9, 10, 21)[-len(axes) :]
    clean = rng.random(shape)
    u = clean + rng.normal(0, 0.1, shape)
    expected = structural_similarity(u, clean, data_range=1)
    assert tvsolve.quality(u, clean, axes=axes)["ssim"] == pytest.approx(expected)
    left = tvsolve.quality(u[..., :15], clean[..., :15], axes=axes)
    clean[..., 15:] = np.nan
    assert tvsolve.quality(u, clean, axes=axes) == pytest.approx(left)


def test_metrics_leave_out_missing_pixels_and_ignore_an_offset():
    f = 1e4 + 1e-3 * holed(picture()).astype(float)
    ((result, metrics),) = tvsolve.scored_path(f, "rof", [1e-4])
    u, v = result.u[~np.isnan(f)], result.v[~np.isnan(f)]
    assert metrics["corr"] == pytest.approx(np.corrcoef(u, v)[0, 1])
    assert metrics["v_std"] == pytest.approx(v.std())


def test_tgv_leaves_a_ramp_alone_where_rof_flattens_its_ends():
    ramp = np.add.outer(np.arange(9), 2 * np.arange(12)) / 30
    assert np.abs(tvsolve.decompose(ramp, "tgv", 0.2).v).max() < 1e-4
    assert np.abs(tvsolve.decompose(ramp, "rof", 0.2).v).max() > 0.1


def test_layers_sum_to_the_image_and_each_splits_the_texture_before_it():
    f = holed(picture(colour=True))
    results = tvsolve.layers(f, "rof", [0.025, 0.4, 0.1], tol=1e-7)
    assert [result.lam for result in results] == [0.4, 0.1, 0.025]
    np.testing.assert_allclose(sum(r.u for r in results) + results[-1].v, f, atol=1e-6)
    assert results[1].energy == pytest.approx(conic.optimum(results[0].v, "rof", 0.1), rel=ORACLE)
    with pytest.raises(ValueError, match="both signs"):
        tvsolve.layers(f.clip(0), "poisson", [0.1, 0.2])

"""Stripes, impulses, speckle, Rician noise, spots and series, against scenes of known truth."""

import re

import numpy as np
import pytest
from scipy import ndimage, stats
from skimage import data

import tvsolve

CAMERA = data.camera()[60:188, 160:304] / 255


def psnr(a, b):
    return -10 * np.log10(np.mean((a - b) ** 2))


def stripes(angle, fading=0.0, seed=0):
    (y, x), turn = np.indices(CAMERA.shape), np.radians(angle)
    across, along = y * np.cos(turn) - x * np.sin(turn), x * np.cos(turn) + y * np.sin(turn)
    profile = np.random.default_rng(seed).normal(0, 0.05, 500)
    profile -= ndimage.gaussian_filter(profile, 6)
    decay = np.exp(-fading * (along - along.min()) / np.ptp(along))
    return np.interp(across + 250, np.arange(500), profile) * decay


@pytest.mark.parametrize(
    ("angle", "fading", "gain"), [(0, 0, 10), (90, 0, 15), (31.7, 0, 12), (118, 0, 12), (90, 2, 10)]
)
def test_stripes_are_found_and_removed(angle, fading, gain):
    f = CAMERA + stripes(angle, fading)
    result = tvsolve.destripe(f)
    assert float(re.search(r"angle of ([\d.]+)°", result.recipe)[1]) == pytest.approx(
        angle, abs=0.1
    )
    assert ("changes slowly" in result.recipe) or not fading
    assert psnr(result.u, CAMERA) > psnr(f, CAMERA) + gain


def test_a_given_angle_picks_one_of_two_sets_of_stripes():
    kept = CAMERA + stripes(0, seed=1)
    assert psnr(tvsolve.destripe(kept + stripes(90), angle=-89.5).u, kept) > 40


def test_a_picture_without_stripes_is_left_alone():
    np.testing.assert_array_equal(tvsolve.destripe(CAMERA).u, CAMERA)


def test_each_slice_has_its_own_stripes_in_any_order_of_axes():
    f = np.stack([1000 * (CAMERA + stripes(90, seed=k)) for k in range(2)])
    f[:, 40:60, 50:70] = np.nan
    result = tvsolve.destripe(f.transpose(2, 0, 1), axes="xzy")
    assert "angle of 90°" in result.recipe
    assert np.isfinite(result.u).all()
    error = (result.u.transpose(1, 2, 0) / 1000 - CAMERA)[np.isfinite(f)]
    assert error.std() < 0.01


@pytest.mark.parametrize("sigma", [0, 0.02])
def test_hot_and_dead_pixels_are_filled_and_nothing_else_is_touched(sigma):
    rng = np.random.default_rng(0)
    sound = 1 + ndimage.gaussian_filter(CAMERA, 0.7) + rng.normal(0, sigma, CAMERA.shape)
    f = np.stack([sound] * 2, -1)
    for place, value in {(0, 0): 3, (9, 9): 6e4, (50, 20): 3, (50, 21): 3, (90, 99): 0}.items():
        f[(*place, 0)] = value
    u, is_sound = tvsolve.denoise(f, noise="impulse").u, f == sound[..., None]
    np.testing.assert_array_equal(u[is_sound], f[is_sound])
    assert np.abs(u - sound[..., None]).max() < 0.1


def test_a_cameras_hot_pixel_is_found_in_every_frame_and_a_star_is_kept():
    y, x = np.mgrid[:48, :48]
    star = 20 + 3000 * np.exp(-((y - 30) ** 2 + (x - 30) ** 2) / 2)
    f = np.random.default_rng(0).poisson(star, (3, 48, 48))
    f[:, 10, 12] = 400
    v = tvsolve.denoise(f, noise="impulse", axes="tyx").v
    assert np.argwhere(v).tolist() == [[t, 10, 12] for t in range(3)]


def test_salt_and_pepper():
    draw = np.random.default_rng(0).random(CAMERA.shape)
    f = np.where(draw < 0.2, draw < 0.1, CAMERA)
    median = ndimage.median_filter(f, 3)
    assert psnr(tvsolve.denoise(f, noise="impulse").u, CAMERA) > psnr(median, CAMERA) + 4


@pytest.mark.parametrize("looks", [1, 4])
def test_speckle_leaves_each_level_unbiased_and_padding_at_0(looks):
    clean = np.kron([[0.0, 5.0, 500.0]], np.ones((96, 48)))
    f = clean * np.random.default_rng(0).gamma(looks, 1 / looks, clean.shape)
    u = tvsolve.denoise(f, noise="speckle").u
    assert not u[:, :48].any()
    for inner in (np.s_[:, 54:90], np.s_[:, 102:]):
        assert u[inner].mean() == pytest.approx(f[inner].mean(), rel=0.05)
        assert u[inner].std() < 0.15 * f[inner].std()


@pytest.mark.parametrize(("first", "sigma"), [(0, None), (0, 10), (25, None)])
def test_rician_noise_leaves_each_level_unbiased(first, sigma):
    levels = np.array([first, 15.0, 60.0])
    clean = np.kron([levels], np.ones((96, 48)))
    f = stats.rice.rvs(clean / 10, scale=10, random_state=0)
    u = tvsolve.denoise(f, sigma, noise="rician").u
    np.testing.assert_allclose(u.reshape(96, 3, 48)[..., 6:-6].mean((0, 2)), levels, atol=1)


@pytest.mark.parametrize("peak", [20, 100])
def test_dim_spots_keep_their_light(peak):
    radius = np.hypot(*(np.indices((240, 240)) % 24 - 12))
    f = np.random.default_rng(0).poisson(10 + peak * np.exp(-0.5 * (radius / 1.5) ** 2))
    kept = (tvsolve.denoise(f).u - 10)[radius < 5].sum() / (f - 10)[radius < 5].sum()
    assert 0.97 < kept < 1.04


@pytest.mark.parametrize(
    ("job", "bright"),
    [(tvsolve.denoise, 2), (tvsolve.cartoon, 2), (lambda f: tvsolve.deblur(f, "gaussian:0.6"), 1)],
)
def test_a_bright_stain_leaves_no_print_in_an_empty_channel(job, bright):
    scene = ndimage.gaussian_filter(CAMERA[:48, 40:88], 1)
    f = np.random.default_rng(0).normal(0, 3, (48, 48, bright + 1))
    f[..., :bright] += 300 * scene[..., None]
    np.testing.assert_allclose(job(f).u[..., -1], job(f[..., -1]).u, atol=1e-3)


def test_a_photographs_colours_are_solved_together():
    f = data.astronaut()[60:124, 180:244] + np.random.default_rng(0).normal(0, 20, (64, 64, 3))
    assert "opponent colours" in tvsolve.denoise(f).recipe


def test_time_lowers_the_error_and_a_moving_object_leaves_no_trail():
    still, moving = np.stack([CAMERA[64:, :96]] * 8), np.zeros((8, 64, 96), bool)
    for t in range(8):
        moving[t, 20:30, 4 + 11 * t : 14 + 11 * t] = True
    f = still + np.random.default_rng(0).normal(0, 0.08, still.shape)
    u = tvsolve.denoise(f, axes="tyx").u
    assert psnr(u[3], still[3]) > psnr(tvsolve.denoise(f[3]).u, still[3]) + 3
    change = (tvsolve.denoise((f + 0.2 * moving).T, axes="xyt").u.T - u) / 0.2
    assert change[moving].mean() > 0.9
    assert abs(change[1:][moving[:-1]].mean()) < 0.03


def test_volumes_in_time_are_solved_one_by_one():
    clean = 5.0 * (np.arange(24) > 6 * np.arange(1, 4)[:, None, None, None]) * np.ones((4, 24, 1))
    f = clean + np.random.default_rng(0).normal(0, 1, clean.shape)
    result = tvsolve.denoise(f, axes="tzyx", spacing=(2, 1, 1))
    assert "3 time points" in result.recipe
    assert (result.u - clean).std() < 0.25


def test_deblur_takes_a_series_frame_by_frame_at_one_lambda():
    blurred = tvsolve.blur(CAMERA[:40, 50:90], "gaussian:1")
    f = blurred + np.random.default_rng(0).normal(0, 0.02, (3, 40, 40))
    result, middle = tvsolve.deblur(f, "gaussian:1", axes="tyx"), tvsolve.deblur(f[1], "gaussian:1")
    np.testing.assert_allclose(result.u[1], middle.u, atol=1e-6)
    assert result.lower_bound <= result.energy <= result.lower_bound * 1.002
    assert result.v.std() == pytest.approx(0.02, rel=0.2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda f: tvsolve.denoise(f, noise="ricain"), "did you mean rician"),
        (lambda f: tvsolve.denoise(f - 1, noise="speckle"), "is for magnitudes"),
        (lambda f: tvsolve.denoise(f, 1, noise="speckle"), "has no sigma"),
        (lambda f: tvsolve.destripe(f, angle="up"), "angle must be"),
        (lambda f: tvsolve.destripe(f[0], axes="x"), "needs a picture"),
        (lambda f: tvsolve.decompose(f, "rof", 1, axes="tx", blur="box:3"), "axis t with blur"),
        (lambda f: tvsolve.blur(f, "box:3", axes="tx"), "has the axis t"),
    ],
)
def test_a_bad_argument_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(np.eye(8))

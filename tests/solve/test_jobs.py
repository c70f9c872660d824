"""The three jobs against scenes of known truth, and the open border against a conic solver."""

import warnings

import array_api_strict as strict
import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data

import tvsolve
import tvsolve.plugin
from solve import conic
from solve.cases import SKEWED, SYMMETRIC, picture, total_variation

CAMERA = data.camera()[80:208, 180:308] / 255
SHAKE = np.zeros((9, 9))
SHAKE[[1, 2, 3, 4, 4, 4, 5, 6, 7], [2, 2, 3, 3, 4, 5, 6, 6, 5]] = 1 / 9
JOBS = {
    "cartoon": tvsolve.cartoon,
    "denoise": tvsolve.denoise,
    "deblur": lambda f, **options: tvsolve.deblur(f, "gaussian:1", **options),
}
each_job = pytest.mark.parametrize("job", JOBS.values(), ids=list(JOBS))


def psnr(a, b):
    return -10 * np.log10(np.mean((a - b) ** 2))


def noisy(clean, sigma, seed=0):
    return clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)


def best_rof(f, clean, lams=(0.005, 0.5, 20), **options):
    results = tvsolve.path(f, "rof", np.geomspace(*lams), tol=1e-3, **options)
    return max(psnr(result.u, clean) for result in results)


def shapes(side):
    y, x = np.mgrid[:side, :side] / side
    return 0.4 + 0.1 * x + 0.3 * (np.hypot(y - 0.4, x - 0.45) < 0.22) - 0.2 * (y + 0.3 * x > 0.95)


def weave(side, period, angle=0.5):
    y, x = np.mgrid[:side, :side] * (2 * np.pi / period)
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    return 0.08 * (np.sin(along) + np.sin(across))


def bell(sigma, side, centre=None):
    offsets = np.arange(side) - (side // 2 if centre is None else centre)
    values = np.exp(-0.5 * (offsets / sigma) ** 2)
    return np.outer(values, values) / values.sum() ** 2


def seen_through(kernel, scene=CAMERA, sigma=0.01):
    """A blurred picture whose scene goes on beyond it, and the part of the scene that it shows."""
    r = len(kernel) // 2
    return noisy(signal.convolve(scene, kernel, "valid"), sigma), scene[r:-r, r:-r]


def small_scene():
    return noisy(ndimage.gaussian_filter(shapes(48) + weave(48, 6), 1), 0.02)


# What all of them promise


@each_job
def test_the_result_is_in_the_units_of_f(job):
    counts = np.rint(200 * small_scene().clip(0)).astype(np.uint16)
    result = job(counts)
    assert result.u.dtype == np.float32
    assert result.u.mean() == pytest.approx(counts.mean(), rel=0.01)
    for gain, offset in ((1e-12, 0), (3e9, 0), (1, 1e7)):
        other = job(counts * float(gain) + offset)
        assert np.std((other.u - offset) / gain - result.u) < 0.02 * counts.std()


@each_job
def test_a_larger_strength_is_smoother(job):
    f = small_scene()
    variations = [total_variation(job(f, strength=strength).u) for strength in (0.3, 1, 4)]
    assert variations[0] > variations[1] > variations[2]


@each_job
def test_missing_pixels_are_filled_in(job):
    f = small_scene()
    holes = np.random.default_rng(1).random(f.shape) < 0.05
    holes[10:14, 20:25] = True
    result = job(np.ma.masked_array(f, holes))
    np.testing.assert_array_equal(np.isnan(result.v), holes)
    assert np.std(result.u - job(f).u) < 0.03


@each_job
def test_the_order_of_axes_and_the_library_change_nothing(job):
    f = np.stack([small_scene(), 0.8 * small_scene(), small_scene() ** 2], -1).astype(np.float32)
    u = job(f).u
    np.testing.assert_allclose(
        job(np.moveaxis(f, -1, 0), channel_axis=0).u[1], u[..., 1], atol=1e-4
    )
    there = job(strict.asarray(f, device=strict.Device("device1")), threads=2).u
    assert there.device == strict.Device("device1")
    np.testing.assert_allclose(np.from_dlpack(there, device="cpu"), u, atol=1e-3)


@each_job
@pytest.mark.parametrize(
    ("axes", "shape"), [("x", (90,)), ("zyx", (6, 20, 24)), ("zyxc", (4, 16, 16, 2))]
)
def test_signals_and_volumes(job, axes, shape):
    clean = 1.0 * (np.indices(shape)[axes.index("x")] > shape[axes.index("x")] // 2)
    spacing = (3, 1, 1) if "z" in axes else None
    layout = {"axes": axes, "spacing": spacing}
    f = noisy(tvsolve.blur(clean, "gaussian:1", **layout) if job is JOBS["deblur"] else clean, 0.1)
    assert psnr(job(f, **layout).u, clean) > psnr(f, clean) + 3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda f: tvsolve.cartoon(f, period=1), "period must be"),
        (lambda f: tvsolve.cartoon(f, strength=-1), "strength must be"),
        (lambda f: tvsolve.denoise(f, sigma="high"), "sigma must be"),
        (lambda f: tvsolve.deblur(f, None), "psf must be"),
        (lambda f: tvsolve.deblur(f, -np.ones((3, 3))), "psf sums to"),
        (lambda f: tvsolve.deblur(f, "gausian:2"), "did you mean gaussian"),
        (lambda f: tvsolve.deblur(f, "box:3", border="wrap"), "unknown border"),
    ],
)
def test_a_bad_argument_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(np.eye(8))


def test_an_older_plugin_keeps_the_name_of_a_job(own_registry):
    tvsolve.plugin.register_filter("denoise", lambda f, lam: f / 2)
    f = small_scene()
    np.testing.assert_allclose(tvsolve.decompose(f, "denoise", 1).u, f / 2)
    assert "Stein" in tvsolve.denoise(f).recipe


# cartoon


@pytest.mark.parametrize("period", [4, 9, 20])
def test_a_weave_of_any_period_goes(period):
    side = max(128, 12 * period)
    clean = shapes(side)
    result = tvsolve.cartoon(clean + weave(side, period))
    assert psnr(result.u, clean) > 40
    assert float(result.recipe.split(" of ")[1].split()[0]) == pytest.approx(period, rel=0.2)


def test_two_textures_of_different_scale_both_go():
    clean, left = shapes(320), np.arange(320) < 160
    result = tvsolve.cartoon(clean + np.where(left, weave(320, 4), weave(320, 16)))
    assert min(psnr(result.u[:, part], clean[:, part]) for part in (left, ~left)) > 36


def test_letters_as_large_as_the_period_stay():
    letters = np.zeros((200, 200))
    for left in range(50, 150, 16):  # a row of E and L, each 14 pixels high
        letters[90:104, left : left + 3] = letters[101:104, left : left + 10] = 1
        letters[[90, 91, 92, 96, 97], left : left + 10 * (left % 32 == 2)] = 1
    clean = 0.7 - 0.35 * letters
    u = tvsolve.cartoon(clean + weave(200, 14)).u
    assert np.abs(u - clean)[letters > 0].mean() < 0.05
    assert psnr(u, clean) > 38


def test_a_plain_photograph_survives():
    f = data.astronaut()[30:286, 100:356] / 255
    assert psnr(tvsolve.cartoon(f).u, f) > 30


def test_rtv_finds_its_sigma():
    clean = shapes(240)
    f = clean + weave(240, 20)
    result = tvsolve.choose(f, "rtv", sigma="auto").result
    assert result.params["sigma"] == pytest.approx(10, rel=0.2)
    assert psnr(result.u, clean) > psnr(tvsolve.choose(f, "rtv").result.u, clean) + 6
    assert tvsolve.decompose(clean, "rtv", 0.1, sigma="auto").params["sigma"] == 3


# denoise


def correlated(clean):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=clean.shape), 0.7)
    return clean + 0.08 * noise / noise.std()


@pytest.mark.parametrize(
    ("clean", "degrade", "gain"),
    [
        (CAMERA, lambda clean: noisy(clean, 0.1), 0.2),
        (data.astronaut()[40:168, 160:288] / 255, lambda clean: noisy(clean, 0.1), 1.2),
        (CAMERA, lambda clean: np.random.default_rng(0).poisson(20 * clean) / 20, 0.2),
        (data.camera()[40:296, 120:376] / 255, correlated, 0.0),
    ],
    ids=["grey", "colour", "photons", "correlated"],
)
def test_denoise_beats_the_best_lam_of_rof(clean, degrade, gain):
    f = degrade(clean)
    assert psnr(tvsolve.denoise(f).u, clean) > best_rof(f, clean) + gain


def test_denoise_beats_rof_on_a_volume():
    clean = np.stack([data.camera()[100 + z : 164 + z, 200:264] / 255 for z in range(16)])
    f = noisy(clean, 0.1)
    assert psnr(tvsolve.denoise(f, axes="zyx").u, clean) > best_rof(f, clean, axes="zyx")


def test_an_image_without_noise_comes_back():
    y, x = np.mgrid[-128:128, -128:128]
    ridges = ndimage.gaussian_filter(1.0 * (np.sin(np.hypot(y, 1.3 * x) / 1.6) > 0), 0.8)
    for f in (CAMERA, shapes(64), np.rint(255 * ridges) / 255):
        assert np.std(tvsolve.denoise(f).v) < 0.01


def test_soft_gravel_is_not_taken_for_correlated_noise():
    assert tvsolve.estimate_noise(ndimage.gaussian_filter(data.gravel() / 255, 0.7)) < 0.01


def test_unrelated_channels_are_denoised_apart():
    rng = np.random.default_rng(0)
    f = rng.normal(0, 0.05, (96, 96, 3))
    f[..., 0] += shapes(96) * 3
    u = tvsolve.denoise(f).u
    assert np.abs(u[..., 1:]).max() < 0.04


def test_a_sigma_that_is_too_high_only_smooths():
    f = noisy(CAMERA, 0.05)
    assert (
        psnr(tvsolve.denoise(f, sigma=0.075).u, CAMERA) > psnr(tvsolve.denoise(f).u, CAMERA) - 2.5
    )


# deblur


@pytest.mark.parametrize("kernel", [SYMMETRIC, SKEWED], ids=["symmetric", "even"])
@pytest.mark.parametrize("name", ["rof", "tgv", "poisson"])
def test_an_open_border_is_a_frame_of_missing_pixels(name, kernel):
    f = picture().clip(0.01)
    margins = [((n - 1) // 2, n // 2) for n in kernel.shape]
    best = conic.optimum(np.pad(f, margins, constant_values=np.nan), name, 0.01, blur=kernel)
    result = tvsolve.decompose(f, name, 0.01, blur=kernel, border="open")
    assert result.u.shape == result.v.shape == f.shape
    assert result.lower_bound <= best * (1 + 2e-6)
    assert result.energy == pytest.approx(best, rel=1e-4)
    inner = np.s_[2:-2, 2:-2]
    np.testing.assert_allclose(
        result.v[inner], (f - ndimage.convolve(result.u, kernel))[inner], atol=1e-5
    )
    again = tvsolve.decompose(f, name, 0.01, blur=kernel, border="open", start=result.u)
    assert again.energy == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("border", ["reflect", "open"])
def test_with_blur_the_default_rule_is_sure(border):
    clean = CAMERA[:48, 40:88]
    f, options = noisy(tvsolve.blur(clean, "gaussian:1.2"), 0.02), {"blur": "gaussian:1.2"}
    choice = tvsolve.choose(f, "rof", border=border, tol=1e-3, **options)
    assert choice.selection.rule == "sure"
    assert psnr(choice.result.u, clean) > best_rof(f, clean, (3e-4, 0.03, 9), **options) - 0.5


def test_deblur_comes_near_the_best_lam():
    f, truth = seen_through(SHAKE)
    result = tvsolve.deblur(f, SHAKE)
    assert (
        psnr(result.u, truth) > best_rof(f, truth, (3e-4, 1e-2, 6), blur=SHAKE, border="open") - 0.2
    )
    assert result.gap <= 1e-3


def measured_bead():
    return np.random.default_rng(0).poisson(100 + 2e5 * bell(1.5, 64)).astype(np.uint16)


@pytest.mark.parametrize(
    "psf",
    [
        measured_bead(),
        bell(1.5, 12),
        bell(1.5, 200),
        np.fft.ifftshift(bell(1.5, 64)),
        bell(1.5, 21, centre=7),
        np.stack([bell(sigma, 15) for sigma in (3, 2, 1.5, 2, 3)]),
        np.dstack([bell(1.5, 15)] * 3),
    ],
    ids=["counts", "even", "large", "fft order", "off centre", "stack", "rgb"],
)
def test_a_psf_is_taken_as_users_have_it(psf):
    f, truth = seen_through(bell(1.5, 11), CAMERA[:80, 30:110])
    exact = psnr(tvsolve.deblur(f, bell(1.5, 11)).u, truth)
    assert exact > psnr(f, truth) + 2
    assert psnr(tvsolve.deblur(f, psf).u, truth) > exact - 0.2


@pytest.mark.parametrize("name", ["motion:11:30", "motion:9:45", "box:7", "disc:4", "gaussian:3"])
def test_an_exact_kernel_is_left_alone(name):
    kernel = tvsolve.blur_kernel(name)
    f = noisy(tvsolve.blur(shapes(40), kernel), 0.05)
    assert "PSF" not in tvsolve.deblur(f, kernel).recipe


def test_counts_stay_non_negative():
    spots = np.zeros((64, 64))
    spots[8::16, 8::16] = 2000
    f = np.random.default_rng(0).poisson(0.2 + ndimage.gaussian_filter(spots, 1.5))
    u = tvsolve.deblur(f, "gaussian:1.5").u
    assert u.min() >= 0
    assert u.max() > 3 * f.max()


@pytest.mark.parametrize("kernel", [bell(2, 13), SHAKE], ids=["gaussian", "shake"])
def test_a_jpeg_does_not_come_out_worse(kernel):
    imagecodecs = pytest.importorskip("imagecodecs")
    f, truth = seen_through(kernel, data.camera()[60:260, 150:350] / 255, sigma=0)
    levels = np.rint(255 * f).astype(np.uint8)
    f = imagecodecs.jpeg8_decode(imagecodecs.jpeg8_encode(levels, 75))
    assert psnr(tvsolve.deblur(f, kernel).u / 255, truth) > psnr(f / 255, truth) + 2


def test_a_sharp_image_is_left_as_it_is_with_a_warning():
    with pytest.warns(UserWarning, match="narrower PSF"):
        result = tvsolve.deblur(CAMERA, "gaussian:2")
    np.testing.assert_array_equal(result.u, CAMERA)


@pytest.mark.parametrize("angle", [0, 30, 90])
def test_a_scene_with_one_direction_is_not_taken_for_a_sharp_one(angle):
    kernel = tvsolve.blur_kernel(f"motion:11:{angle}")
    f = noisy(signal.convolve(data.brick()[:128, :128] / 255, kernel, "valid"), 0.005)
    with warnings.catch_warnings(action="error"):
        assert "measured deviation 0.00" in tvsolve.deblur(f, kernel).recipe

"""Named PSFs, PSFs that are put right or warned of, and the deconvolution of volumes."""

import warnings

import numpy as np
import pytest
from scipy import ndimage, signal, special
from skimage import data
from skimage.restoration import richardson_lucy

import tvsolve
from tvsolve._pipeline_api import psf_kernel

SCENE = data.camera()[100:164, 200:264] / 255


def bell(sigma, side, shift=(0, 0)):
    y, x = (np.exp(-0.5 * ((np.arange(side) - side // 2 - by) / sigma) ** 2) for by in shift)
    return np.outer(y, x) / (y.sum() * x.sum())


def distance(kernel, other):
    """The summed difference of two kernels with odd sides, centred on each other."""
    shape = np.maximum(kernel.shape, other.shape)
    a, b = (np.pad(k, [(n // 2, n // 2) for n in shape - k.shape]) for k in (kernel, other))
    return np.abs(a / a.sum() - b / b.sum()).sum()


@pytest.mark.parametrize(
    ("kind", "aperture", "index", "spacing", "most"),
    [
        ("widefield", 1.4, 1.515, (0.2, 0.065, 0.065), 0.005),
        ("widefield", 1.2, 1.333, (0.3, 0.1, 0.1), 0.005),
        ("widefield", 0.75, 1.0, (0.5, 0.16, 0.16), 0.005),
        ("confocal", 1.4, 1.515, (0.3, 0.03, 0.03), 0.015),  # its pinhole is made of pixels
    ],
)
def test_a_microscope_matches_psfmodels(kind, aperture, index, spacing, most):
    psfmodels = pytest.importorskip("psfmodels")
    kernel = tvsolve.blur_kernel(f"{kind}:{aperture}:520", axes="zyx", spacing=spacing)
    optics = {"NA": aperture, "ns": index, "ni": index, "ni0": index, "model": "scalar"}
    optics |= {"z": len(kernel), "nx": kernel.shape[1], "dz": spacing[0], "dxy": spacing[1]}
    if kind == "widefield":
        expected = psfmodels.make_psf(wvl=0.52, **optics)
    else:
        expected = psfmodels.confocal_psf(ex_wvl=0.52, em_wvl=0.52, **optics)
    assert distance(kernel, expected) < most
    assert psf_kernel(kernel)[1] == ""


def test_the_haze_of_a_computed_psf_is_no_background():
    kernel = tvsolve.blur_kernel("confocal:0.98:520", axes="zyx", spacing=(0.7, 0.1, 0.1))
    assert psf_kernel(kernel)[1] == ""
    assert "background" in psf_kernel(kernel + 0.05 * kernel.max())[1]


def test_a_picture_gets_the_airy_pattern_at_its_own_spacing():
    kernel = tvsolve.blur_kernel("widefield:0.8:600", spacing=(0.03, 0.02))
    y, x = (np.arange(n) - n // 2 for n in kernel.shape)
    v = 2 * np.pi * 0.8 / 0.6 * np.hypot.outer(0.03 * y, 0.02 * x) + 1e-9
    assert distance(kernel, (special.j1(v) / v) ** 2) < 0.005
    turned = tvsolve.blur_kernel("widefield:0.8:600", axes="xy", spacing=(0.02, 0.03))
    np.testing.assert_array_equal(turned, kernel.T)


@pytest.mark.parametrize("widths", [(3, 1, 1), (0, 2, 1)])
def test_a_gaussian_takes_a_width_for_each_axis(widths):
    f, name = np.random.default_rng(0).random((12, 9, 10)), "gaussian:{}:{}:{}".format(*widths)
    expected = ndimage.gaussian_filter(f, widths, truncate=3)
    np.testing.assert_allclose(tvsolve.blur(f, name, axes="zyx", spacing=(4, 1, 1)), expected)


@pytest.mark.parametrize(
    ("name", "spacing", "message"),
    [
        ("widefield:1.4:520", None, "spacing in micrometres"),
        ("widefield:1.4:520", (100, 100), "spacing in micrometres"),
        ("confocal:1.4:520", (1e-4, 1e-4), "spacing in micrometres"),
        ("widefield:1.4:0.52", (0.1, 0.1), "nanometres"),
        ("widefield:520:1.4", (0.1, 0.1), "nanometres"),
        ("widefield:1.4:520:1.33", (0.1, 0.1), "refractive index"),
        ("confocal:0:520", (0.1, 0.1), "NA must"),
        ("confocal", (0.1, 0.1), "confocal:1.4:520"),
        ("gaussian:3:1:1", None, "3 widths"),
        ("gaussian:1:-1", None, "positive"),
    ],
)
def test_a_name_that_does_not_suit_is_refused(name, spacing, message):
    with pytest.raises(ValueError, match=message):
        tvsolve.deblur(SCENE, name, spacing=spacing)
    with pytest.raises(ValueError, match=message):
        tvsolve.decompose(SCENE, "rof", 0.01, blur=name, spacing=spacing)


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (np.fft.ifftshift(bell(1.5, 15)), "FFT order"),
        (np.fft.ifftshift(bell(1.5, 16, (-0.6, 0))), "FFT order"),
        (bell(1.5, 21, (4, -3)), "off its centre"),
        (bell(1.5, 21, (2.5, -1.4)), "off its centre"),
    ],
)
def test_a_misplaced_psf_is_centred_by_the_job_and_warned_of_by_a_model(psf, message):
    taps, note = psf_kernel(psf)
    assert note
    if "FFT" not in message or psf.argmax() == 0:
        assert distance(taps, bell(1.5, 15)) < 0.01
    with pytest.warns(UserWarning, match=message):
        tvsolve.decompose(SCENE[:16, :16], "rof", 0.01, blur=psf, tol=0.1)


@pytest.mark.parametrize("name", ["motion:11:30", "motion:9:45", "box:4", "disc:4", "gaussian:3"])
def test_a_sound_kernel_earns_no_warning(name):
    with warnings.catch_warnings(action="error"):
        assert tvsolve.decompose(SCENE[:16, :16], "rof", 0.01, blur=name, tol=0.1).converged


def test_a_bead_is_centred_within_its_pixel():
    bead = np.random.default_rng(0).poisson(100 + 1e6 * bell(1.5, 31, (0.45, -0.3)))
    assert distance(psf_kernel(bead)[0], bell(1.5, 15)) < 0.02


@pytest.mark.parametrize("zoom", [0.4, 0.5, 1.5])
def test_a_psf_is_resampled_as_a_camera_would_see_it(zoom):
    def seen(sigma, reach):
        line = np.diff(special.ndtr(np.arange(-reach - 0.5, reach + 1) / sigma))
        return np.outer(line, line)

    taps = psf_kernel(seen(2 / zoom, 25), (zoom, zoom))[0]
    assert distance(taps, seen(2, 10)) < 0.01
    np.testing.assert_array_equal(taps, taps[::-1, ::-1])


def test_a_large_symmetric_kernel_is_solved_in_the_cosine_domain_to_the_same_optimum():
    kernel = bell(1.5, 11)
    skewed = kernel + np.pad([[1e-12]], (0, 10))
    f = ndimage.convolve(SCENE[:24, :30], kernel)
    np.testing.assert_allclose(tvsolve.blur(SCENE[:24, :30], kernel), f)
    fast, slow = (tvsolve.decompose(f, "poisson", 0.01, blur=k, tol=1e-3) for k in (kernel, skewed))
    assert fast.lower_bound <= slow.energy and slow.lower_bound <= fast.energy


@pytest.mark.parametrize("name", ["gaussian:2:1:1", "confocal:1.2:520"])
def test_a_volume_is_certified_with_less_error_than_richardson_lucy(name):
    layout, rng = {"axes": "zyx", "spacing": (0.25, 0.1, 0.1)}, np.random.default_rng(0)
    kernel = tvsolve.blur_kernel(name, **layout)
    field = ndimage.gaussian_filter(rng.normal(size=np.add((16, 48, 48), kernel.shape) - 1), 3)
    scene = 20.0 + 200 * (field > 0.5 * field.std())
    f = rng.poisson(signal.fftconvolve(scene, kernel, "valid")).astype(np.float32)
    inside = tuple(slice(n // 2, -(n // 2)) for n in kernel.shape)
    padded = np.pad(f, [(n // 2, n // 2) for n in kernel.shape], "symmetric")
    theirs = (richardson_lucy(padded, kernel, n, clip=False)[inside] for n in (5, 10, 20))
    f[3, 4, 5] = np.nan
    result = tvsolve.deblur(f, name, **layout)
    assert result.gap <= 1e-3 and result.u.min() >= 0
    assert np.std(result.u - scene[inside]) < 0.9 * min(np.std(u - scene[inside]) for u in theirs)
    assert np.isnan(result.v).sum() == 1 and abs(np.nanmean(result.v)) < 0.5

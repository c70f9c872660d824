import numpy as np
import pytest
from skimage import color, data

import tvsolve
from tvsolve import Units

CLEAN = data.camera()[100:148, 200:256] / 255
NOISY = CLEAN + np.random.default_rng(0).normal(0, 0.05, CLEAN.shape)
STRIPED = np.pad(np.full((20, 20), 0.4), 10) + 0.3 + 0.08 * np.sin(np.arange(40) * np.pi / 2 + 0.5)
CHANGES = [(2e-3, 0), (4000, -1000), (1e-3, 1e4)]


def psnr(u, clean):
    return -10 * np.log10(np.mean((u - clean) ** 2))


@pytest.mark.parametrize("photograph", [data.camera, data.brick, data.chelsea, data.astronaut])
def test_photographs_and_their_crops_are_ordinary(photograph):
    image, rng = photograph(), np.random.default_rng(0)
    crops = [image[y : y + 24, x : x + 24] for y, x in rng.integers(0, 270, (40, 2))]
    noisy = [image / 255 + rng.normal(0, sigma, image.shape) for sigma in (0.01, 0.3)]
    grey = color.rgb2gray(image) if image.ndim == 3 else image
    assert {Units.of(f) for f in (image, grey, *crops, *noisy)} == {Units()}


@pytest.mark.parametrize(("gain", "offset"), CHANGES)
def test_units_follow_the_image_and_not_a_hot_pixel(gain, offset):
    f = NOISY * gain + offset
    f[3, 3] = offset + 1e4 * gain
    units = Units.of(f)
    low, high = np.quantile((f - units.offset) / units.scale, [0.01, 0.99])
    assert -0.5 < low < 1 and 0.6 < high - low < 1


@pytest.mark.parametrize(
    ("model", "rule"),
    [
        ("rof", "sure"),
        ("rof", "discrepancy"),
        ("osv", "sure"),
        ("tv_lp", "sure"),
        ("tv_l1", "sure"),
        ("surface_linf", "discrepancy"),
        ("a2bc", "discrepancy"),
        ("tv_l1", "discrepancy"),
        ("tv_l1", "from_rof"),
        ("huber", "sure"),
        ("osv", "corr_jump"),
        ("osv", "texture"),
        ("meyer", "from_rof"),
        ("tv_linf", "none"),
    ],
)
def test_denoising_does_not_depend_on_units(model, rule):
    usual = psnr(tvsolve.choose(NOISY, model, rule, tol=1e-3).result.u, CLEAN)
    for gain, offset in CHANGES:
        u = tvsolve.choose(NOISY * gain + offset, model, rule, tol=1e-3).result.u
        assert psnr((u - offset) / gain, CLEAN) == pytest.approx(usual, abs=0.3)


@pytest.mark.parametrize("model", ["rof", "meyer", "osv"])
def test_the_split_of_a_texture_does_not_depend_on_units(model):
    usual = tvsolve.choose(STRIPED * 1e-6, model, tol=1e-3)
    assert usual.fallback is None
    for gain, offset in CHANGES:
        u = tvsolve.choose(STRIPED * gain + offset, model, tol=1e-3).result.u
        assert psnr((u - offset) / gain, usual.result.u * 1e6) > 45


@pytest.mark.parametrize("rule", ["sure", "discrepancy"])
def test_the_default_grid_goes_on_to_faint_noise(rule):
    clean = np.pad(np.full((30, 30), 1000.0), 17, constant_values=-1000)
    f = clean + np.random.default_rng(0).normal(0, 1, clean.shape)
    choice = tvsolve.choose(f, "rof", rule)
    assert choice.fallback is None and choice.selection.at_end is None
    assert np.std(choice.result.u - clean) < 0.4


def test_a_hot_pixel_does_not_set_the_fallback():
    f = data.brick()[:96, :96] / 255
    usual = tvsolve.choose(f, "rof", "none").result.lam
    f[5, 5] = 100
    assert tvsolve.choose(f, "rof", "none").result.lam == pytest.approx(usual, rel=0.15)


def test_poisson_on_a_large_baseline_is_rof():
    usual = psnr(tvsolve.choose(NOISY, "rof", "sure").result.u, CLEAN)
    u = tvsolve.choose(100 * NOISY + 1e5, "poisson").result.u
    assert psnr((u - 1e5) / 100, CLEAN) == pytest.approx(usual, abs=0.3)


def test_an_ordinary_image_keeps_the_points_of_its_grid():
    for model, refine in (("rof", None), ("osv", 0)):
        lams = tvsolve.choose(NOISY, model, "sure", refine=refine, tol=1e-3).curves["lam"]
        assert tuple(lams) == tvsolve.model_info(model).default_lams()[: len(lams)]

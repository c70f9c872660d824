"""The rules on volumes, signals, missing pixels, photon counts and the newer models."""

import numpy as np
import pytest
from skimage import data

import tvsolve
from tvsolve import Rule

Z, Y, X = np.mgrid[:16, :32, :40]
VOLUME = 0.25 + 0.5 * (np.hypot(2 * Z - 16, np.hypot(Y - 15, X - 18)) < 12) + 0.003 * X
SIGNAL = np.repeat(np.random.default_rng(1).random(40), 50)
PICTURE = data.camera()[100:196, 180:276] / 255


def noisy(clean):
    return (clean + np.random.default_rng(0).normal(0, 0.05, clean.shape)).astype(np.float32)


def holed(f, share=0.3):
    return np.where(np.random.default_rng(2).random(f.shape) < share, np.nan, f)


def loss(f, clean, model, rule, **options):
    """How many decibels the rule is below the best λ, at the known pixels."""
    known, lams = ~np.isnan(f), tvsolve.model_info(model).default_lams()
    chosen = tvsolve.choose(f, model, rule, tol=1e-3, **options).result
    near = [lam for lam in lams if 1 / 3 < lam / chosen.lam < 3]
    others = tvsolve.path(f, model, near, tol=1e-3, **options)
    errors = [np.mean((result.u - clean)[known] ** 2) for result in (chosen, *others)]
    return 10 * np.log10(errors[0] / min(errors))


DATA = {
    "volume": (VOLUME, noisy(VOLUME), {"axes": "zyx", "spacing": (2, 1, 1)}),
    "volume, z last": (VOLUME.T, noisy(VOLUME.T), {"axes": "xyz", "spacing": (1, 1, 2)}),
    "signal": (SIGNAL, noisy(SIGNAL), {"axes": "x"}),
    "holes": (PICTURE, holed(noisy(PICTURE)), {}),
    "weighted": (PICTURE, noisy(PICTURE), {"tv_weight": np.full(PICTURE.shape, 0.5)}),
    "bounded": (PICTURE, noisy(PICTURE), {"bounds": (0, 1)}),
}


@pytest.mark.parametrize("kind", DATA)
def test_sure_comes_near_the_best(kind):
    clean, f, options = DATA[kind]
    assert loss(f, clean, "rof", "sure", **options) <= 0.3


@pytest.mark.parametrize("kind", DATA)
def test_the_noise_is_estimated_and_discrepancy_removes_as_much(kind):
    _, f, options = DATA[kind]
    assert tvsolve.estimate_noise(f, axes=options.get("axes")) == pytest.approx(0.05, rel=0.08)
    v = tvsolve.choose(f, "rof", "discrepancy", tol=1e-3, refine=2, **options).result.v
    assert np.nanstd(v) == pytest.approx(0.05, rel=0.08)


@pytest.mark.parametrize("rule", tvsolve.RULES)
def test_no_rule_sees_what_a_mask_hides(rule):
    f = noisy(PICTURE[:32, :32])
    hidden = np.isnan(holed(f))
    rule, options = Rule(rule, norm=1.0, metric="rmse"), {"clean": PICTURE[:32, :32], "tol": 1e-3}
    by_nan = tvsolve.choose(holed(f), "rof", rule, **options).result
    by_mask = tvsolve.choose(np.ma.array(f + 1e3 * hidden, mask=hidden), "rof", rule, **options)
    assert by_mask.result.lam == pytest.approx(by_nan.lam, rel=1e-4)
    assert np.isfinite(by_nan.u).all()


@pytest.mark.parametrize("rule", ["from_rof", "texture", "none"])
def test_the_order_of_the_axes_does_not_move_the_choice(rule):
    f = (VOLUME + 0.08 * np.sin(X * np.pi / 2 + 0.5) + noisy(0 * VOLUME) / 2)[4:12, 4:24, 4:24]
    first = tvsolve.choose(f, "meyer", rule, axes="zyx", spacing=(2, 1, 1), tol=1e-2)
    last = tvsolve.choose(f.T, "meyer", rule, axes="xyz", spacing=(1, 1, 2), tol=1e-2)
    assert last.result.lam == pytest.approx(first.result.lam, rel=0.02)


def test_the_g_norm_of_noise_is_that_of_the_volume_and_its_spacing():
    noise, layout = noisy(0 * VOLUME[:8]).T, {"axes": "xyz", "spacing": (3, 3, 1)}
    target = Rule("discrepancy", sigma=0.05).prepare(noise, "meyer", **layout).target
    assert target == pytest.approx(tvsolve.g_norm(noise, tol=0.02, **layout), rel=0.2)


def test_corr_jump_finds_the_impulses_of_a_volume_with_holes():
    draw = np.random.default_rng(0).random(VOLUME.shape)
    f = holed(np.where(draw < 0.1, draw < 0.05, VOLUME), 0.05)
    assert loss(f, VOLUME, "tv_l1", "corr_jump", axes="zyx") <= 1


@pytest.mark.parametrize("peak", [4, 100])
def test_sure_comes_near_the_best_for_the_poisson_model(peak):
    clean = data.camera()[100:228, 160:288] / 255
    f = np.random.default_rng(0).poisson(peak * clean) / peak
    assert loss(f, clean, "poisson", "sure") <= 0.3


def test_rtv_chooses_a_better_cartoon_than_rof_in_any_units():
    y, x = np.mgrid[:64, :64]
    cartoon = 0.3 + 0.3 * (np.hypot(y - 30, x - 34) < 18)
    f = cartoon + 0.12 * np.sin(1.3 * x + 0.6 * y)
    rtv, rof = (tvsolve.choose(f, model).result.u for model in ("rtv", "rof"))
    assert np.std(rtv - cartoon) < 0.8 * np.std(rof - cartoon)
    scaled = tvsolve.choose(4000 * f - 1000, "rtv").result.u
    np.testing.assert_allclose((scaled + 1000) / 4000, rtv, atol=0.005)


def test_the_fallback_is_not_misled_by_what_bounds_remove():
    usual = tvsolve.choose(PICTURE, "rof", "none").result.lam
    assert tvsolve.choose(PICTURE, "rof", "none", bounds=(0.4, None)).result.lam == usual

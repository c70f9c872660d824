import dataclasses
import json

import numpy as np
import pytest
from skimage import data, metrics

import tvsolve
from solve import conic
from solve.cases import picture, total_variation
from tvsolve import Rule

LAMS = np.geomspace(0.01, 1, 9)


def noisy(clean, sigma, seed=0):
    return (clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)).astype(np.float32)


def striped():
    y, x = np.mgrid[:64, :64]
    cartoon = 0.3 + 0.4 * ((np.abs(y - 32) < 18) & (np.abs(x - 32) < 18))
    return cartoon, cartoon + 0.08 * np.sin(2 * np.pi * x / 4 + 0.5)


def select(rule, **curves):
    values = next(iter(curves.values()))
    return rule.select({"lam": LAMS[: len(values)], **curves})


@pytest.mark.parametrize(
    ("corr", "prominence", "index"),
    [
        ([0.3, 0.2, 0.25, 0.1, 0.3], 0.005, 1),
        ([0.3, 0.2, 0.202, 0.1, 0.3], 0.005, 3),
        ([0.3, 0.2, 0.202, 0.1, 0.3], 0, 1),
        ([0.3, 0.2, 0.2, 0.3], 0.005, 1),
        ([0.3, 0.2, 0.2, 0.1], 0, None),
        ([np.nan, 0.3, 0.2, 0.3, np.nan], 0.005, 2),
        ([0.1, 0.2, 0.3], 0, None),
        ([0.3, 0.2, 0.1], 0, None),
        ([np.nan] * 3, 0, None),
        ([], 0, None),
    ],
)
def test_corr_min_takes_the_first_deep_interior_minimum(corr, prominence, index):
    selection = select(Rule("corr_min", prominence), corr=corr)
    assert (selection.index, selection.decided) == (index, index is not None)
    assert selection.lam == (None if index is None else LAMS[index])
    assert index is not None or " no " in selection.reason


def test_corr_jump_waits_for_the_curve_to_settle():
    rule = Rule("corr_jump")
    assert select(rule, corr=[0.3, 0.29, 0.1, 0.05, 0.04, 0.04, 0.04]).index == 3
    assert select(rule, corr=[0.0, 0.2, 0.2, 0.1, 0.09, 0.09, 0.09]).index == 3
    assert select(rule, corr=[0.0, 0.3, 0.3, 0.3, 0.1, 0.15, 0.2]).index == 4
    assert select(rule, corr=[0.0, 0.01, 0.2, 0.21, 0.21]).index == 2
    assert select(rule, corr=[0.3, 0.2, 0.1, 0.0]).index is None
    assert select(rule, corr=[0.1, 0.101, 0.1, 0.1, 0.1]).index is None


def test_curves_may_come_in_any_order():
    selection = Rule("psnr").select({"lam": [0.3, 0.1, 0.2], "psnr": [20, 21, 25]})
    assert (selection.index, selection.lam) == (2, 0.2)


@pytest.mark.parametrize(
    ("psnr", "at_end"),
    [([3, 2, 1], "smallest"), ([1, 2, 3], "largest"), ([1, 3, 2], None), ([1], None)],
)
def test_an_optimum_at_an_end_of_the_grid_is_flagged(psnr, at_end):
    assert select(Rule("psnr"), psnr=psnr).at_end == at_end


def test_best_selects_on_any_curve():
    assert select(Rule("best", metric="mae", better="lower"), mae=[2, 1, 3]).index == 1
    assert select(Rule("best", metric="mae", better="higher"), mae=[2, 1, 3]).index == 2
    assert select(Rule("best", metric="ssim"), ssim=[0.9, 0.8, np.nan]).index == 0


def test_the_settings_of_a_rule_are_those_that_stores_already_hold():
    stored = {"name": "sure", "prominence": 0.005, "seed": 0}
    assert Rule("sure").settings() == stored | dict.fromkeys(["sigma", "norm", "curve", "target"])


def test_a_target_outside_the_grid_is_not_found():
    assert select(Rule("match_norm", norm=2.4), v_l2=[1, 2, 4]).index == 1
    for norm in (0.5, 5):
        assert select(Rule("match_norm", norm=norm), v_l2=[1, 2, 4]).index is None


def test_metrics_equal_their_definitions():
    clean, cartoon = picture((20, 33), True, seed=1), picture((20, 33), True, seed=2)
    f = noisy(clean, 0.05)
    ((result, got),) = tvsolve.scored_path(f, "a2bc", [0.05], clean=clean, cartoon=cartoon)
    u, v = result.u.astype(float), result.v.astype(float)
    centred = [(x - x.mean(axis=(0, 1))).ravel() for x in (u, v)]
    expected = {
        "corr": np.corrcoef(*centred)[0, 1],
        "psnr": metrics.peak_signal_noise_ratio(clean.astype(float), u, data_range=1),
        "ssim": metrics.structural_similarity(clean.astype(float), u, data_range=1, channel_axis=2),
        "rmse": np.sqrt(np.mean((u - clean) ** 2)),
        "cartoon_rmse": np.sqrt(np.mean((u - cartoon) ** 2)),
        "tv": total_variation(u),
        "v_l1": np.linalg.norm(v, axis=2).sum(),
        "v_l2": np.linalg.norm(v),
        "v_linf": np.linalg.norm(v, axis=2).max(),
        "v_std": centred[1].std(),
        "residual_linf": np.linalg.norm(f - u - v, axis=2).max(),
    }
    assert tuple(got) == tvsolve.METRICS
    assert {name: got[name] for name in expected} == pytest.approx(expected, rel=1e-9)


def test_what_cannot_be_known_is_nan():
    f = picture((6, 6))
    (_, none), (_, flat) = tvsolve.scored_path(f, "rof", [0, 100], clean=f)
    assert np.isnan([none["corr"], flat["corr"], flat["ssim"], flat["cartoon_rmse"]]).all()
    assert none["psnr"] == np.inf


@pytest.mark.parametrize("sigma", [0.02, 0.1])
@pytest.mark.parametrize("photograph", [data.camera, data.brick, data.astronaut])
def test_the_noise_estimate(photograph, sigma):
    f = noisy(photograph() / 255, sigma)
    assert tvsolve.estimate_noise(f) == pytest.approx(sigma, rel=0.04)


def test_clipped_areas_do_not_pass_for_noiseless():
    f = noisy(data.camera() / 255 * 1.6, 0.03).clip(0, 1)
    assert tvsolve.estimate_noise(f) == pytest.approx(0.03, rel=0.06)


@pytest.mark.parametrize("sigma", [0.02, 0.05, 0.1])
def test_sure_is_within_a_fraction_of_a_decibel_of_the_best(sigma):
    clean = data.camera()[100:356, 128:384] / 255
    f = noisy(clean, sigma)
    blind, best = tvsolve.choose(f, "rof", "sure"), tvsolve.choose(f, "rof", "psnr", clean=clean)
    errors = [np.mean((choice.result.u - clean) ** 2) for choice in (blind, best)]
    assert 10 * np.log10(errors[0] / errors[1]) <= 0.15
    assert np.nanmin(blind.curves["sure"]) == pytest.approx(errors[0], rel=0.2)


def test_discrepancy_matches_the_variance_and_refining_sharpens_it():
    f = noisy(striped()[0], 0.05)
    choice = tvsolve.choose(f, "rof", Rule("discrepancy", sigma=0.045), LAMS, refine=4)
    assert choice.result.v.std() == pytest.approx(0.045, rel=2e-3)
    assert choice.result.lam not in LAMS


def test_discrepancy_gives_a_g_model_the_g_norm_of_such_noise():
    f = picture()
    rule = Rule("discrepancy", sigma=0.04).prepare(f, "meyer")
    typical = [conic.g_norm(noisy(0 * f, 0.04, seed)) for seed in range(5)]
    assert 0.7 * min(typical) < rule.target < 1.3 * max(typical)
    choice = tvsolve.choose(f, "dual_norm", rule, refine=3)
    assert conic.g_norm(choice.result.v) == pytest.approx(rule.target, rel=0.03)


def test_corr_min_finds_the_stripes_and_stops_and_from_rof_follows_it():
    cartoon, f = striped()
    rof = tvsolve.choose(f)
    assert rof.fallback is None and len(rof.curves["lam"]) < 50
    assert np.std(rof.result.u - cartoon) < 0.25 * np.std(f - cartoon)
    meyer = tvsolve.choose(f, "meyer", refine=1, tol=1e-3)
    assert meyer.selection.rule == "from_rof"
    assert meyer.result.lam == pytest.approx(rof.result.lam, rel=1e-3)
    penalised = tvsolve.choose(f, "dual_norm", refine=2, tol=1e-3)
    assert tvsolve.g_norm(penalised.result.v, tol=0.01) == pytest.approx(rof.result.lam, rel=0.1)


def test_corr_jump_removes_salt_and_pepper():
    clean = data.camera()[100:228, 180:308] / 255
    draw = np.random.default_rng(0).random(clean.shape)
    choice = tvsolve.choose(
        np.where(draw < 0.1, draw < 0.05, clean), "tv_l1", clean=clean, tol=1e-3
    )
    assert choice.selection.rule == "corr_jump"
    assert choice.curves["psnr"][choice.selection.index] > choice.curves["psnr"].max() - 2


@pytest.mark.parametrize("model", ["rof", "osv", "tv_lp"])
def test_the_rule_texture_removes_stripes_whatever_the_model(model):
    cartoon, f = striped()
    choice = tvsolve.choose(f, model, "texture", tol=1e-3)
    assert choice.fallback is None
    assert np.std(choice.result.u - cartoon) < 0.3 * np.std(f - cartoon)


def test_a_rule_that_finds_nothing_says_so_and_names_its_fallback():
    choice = tvsolve.choose(data.brick()[:128, :128])
    assert choice.selection.lam is None and "no minimum" in choice.selection.reason
    assert choice.fallback.startswith("match_norm") and choice.result.v.any()


def test_the_fallback_walks_on_where_the_rule_gave_up_at_once():
    f = striped()[1]
    choice = tvsolve.choose(f, "rof", Rule("match_norm", norm=1e-6))
    assert choice.selection.decided and choice.selection.lam is None
    assert choice.result.lam == pytest.approx(0.4 * f.std(), rel=0.06)


@pytest.mark.parametrize("name", tvsolve.models())
def test_every_model_chooses_on_a_constant_image(name):
    f = np.full((4, 5, 3), 0.5)
    np.testing.assert_array_equal(tvsolve.choose(f, name).result.u, f)


@pytest.mark.parametrize("name", sorted(set(tvsolve.RULES) - {"match_norm", "best"}))
def test_a_prepared_rule_survives_json(name):
    rule = Rule(name).prepare(picture(), "a2bc")
    assert Rule(**json.loads(json.dumps(dataclasses.asdict(rule)))) == rule


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Rule("corr_mim"), "did you mean corr_min"),
        (lambda: Rule("match_norm"), "needs norm"),
        (lambda: Rule("sure", sigma=-1), "sigma must be"),
        (lambda: Rule("discrepancy").select({"lam": [1]}), "call prepare"),
        (lambda: Rule("psnr").select({"lam": [1]}), "lacks 'psnr'"),
        (lambda: tvsolve.choose(picture(), "rof", "psnr"), "needs clean"),
        (lambda: tvsolve.choose(picture(), lams=[]), "lams is empty"),
    ],
)
def test_bad_use_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

"""Sweeps that simulate a measurement and invert it."""

import pickle
import re
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio

import tvsolve
import tvsweep
from tvsolve._acquisition import built_in, registry
from tvsolve.plugin import register_filter, register_operator
from tvsweep._core import measurement
from tvsweep._core.errors import InputError
from tvsweep._planning.planner import make_plan
from tvsweep._store import Store

pytestmark = pytest.mark.filterwarnings("ignore:.*at an end of the grid")
CLEAN = tvsweep.sample("camera")[80:200:4, 180:284:4].copy()  # 30 × 26
QUICK = ("lam.num=3", "solver.tol=1e-3")
MANUAL = (Path(__file__).parents[2] / "docs/extending.md").read_text()
PLUGIN = re.search(r"```python\n(# scan_lines.py.*?)```", MANUAL, re.S)[1]


@pytest.fixture(autouse=True)
def forget(monkeypatch):
    """Calling it leaves the operators that a new process would have."""
    known = registry.operators()
    monkeypatch.setattr(registry, "_operators", dict(known))
    return lambda: monkeypatch.setattr(registry, "_operators", dict(known))


def test_downsampling_takes_the_means_of_blocks():
    y = built_in.downsample(CLEAN.shape, 4) @ CLEAN.ravel()
    means = [CLEAN[i : i + 4, j : j + 4].mean() for i in range(0, 30, 4) for j in range(0, 26, 4)]
    np.testing.assert_allclose(y, means, rtol=1e-6)
    ramp = np.add.outer(np.arange(30.0), 2 * np.arange(26.0))  # a cubic keeps it, if it is centred
    again = built_in.bicubic(built_in.downsample((30, 26), 2) @ ramp.ravel(), (30, 26), 2)
    np.testing.assert_allclose(again[0, 4:-4, 4:-4], ramp[4:-4, 4:-4], atol=1e-4)


@pytest.mark.parametrize("mask", ["points", "lines"])
@pytest.mark.parametrize("shape", [(64, 64), (63, 50)])
def test_zero_filling_keeps_the_sampled_frequencies(mask, shape):
    sampled = built_in.fourier_mask(shape, 0.3, mask)
    assert sampled[0, 0] and sampled.mean() == pytest.approx(0.3, abs=0.03)
    image = np.random.default_rng(0).random(shape)
    y = built_in.fourier(shape, 0.3, mask) @ image.ravel()
    plain = built_in.zero_filled(y, shape, 0.3, mask).reshape(shape)
    np.testing.assert_allclose(np.fft.fft2(plain), sampled * np.fft.fft2(image), atol=1e-9)


def test_projections_are_the_line_integrals_of_a_gaussian():
    y, x = np.mgrid[-20:21, -24:25]
    blob, width = np.exp(-((y - 3) ** 2 + (x + 5) ** 2) / 32), 4 * np.sqrt(2 * np.pi)
    data = built_in.radon(blob.shape, 7) @ blob.ravel()
    views = np.split(data * 49, built_in._projector(blob.shape, 7)[1][:-1])
    for k, view in enumerate(views):
        cos, sin = np.cos(np.pi * k / 7), np.sin(np.pi * k / 7)
        spacing, major = max(abs(cos), abs(sin)), cos if abs(cos) > abs(sin) else -sin
        places = (np.arange(len(view)) - (len(view) - 1) / 2) * spacing * np.sign(major)
        exact = width * np.exp(-((places + 5 * cos + 3 * sin) ** 2) / 32)
        np.testing.assert_allclose(view, exact, atol=0.01 * width)
    many = built_in.radon(blob.shape, 60) @ blob.ravel()
    again = built_in.filtered_back_projection(many, blob.shape, 60)
    np.testing.assert_allclose(again, blob.ravel(), atol=0.025)


@pytest.mark.parametrize(
    ("name", "params", "model"),
    [("downsample", (2,), "rof"), ("fourier", (0.25, "points"), "huber"), ("radon", (40,), "rof")],
)
def test_a_sweep_inverts_the_measurement(sweep, cli, name, params, model):
    words = (f"degrade={name}", "degrade.sigma=0", f"model={model}", "select=psnr", *QUICK)
    out = sweep(CLEAN, *words).out
    (chain,), operator = Store.open(out).chains(), getattr(built_in, name)(CLEAN.shape, *params)
    y, lam = operator @ CLEAN.ravel().astype(float), chain.curves["lam"][-1]
    alone = tvsolve.decompose(y, model, lam, operator=operator, shape=CLEAN.shape, tol=1e-3)
    assert chain.curves["energy"][-1] == pytest.approx(alone.energy, rel=1e-3)
    f, u, v = (chain.picture(part, 2) for part in "fuv")
    assert chain.curves["v_l2"][-1] == pytest.approx(np.linalg.norm(v), rel=1e-4)
    np.testing.assert_allclose(u + v, f, atol=1e-6)
    (row,) = tvsweep.summary(out).itertuples()
    assert row.best > row.plain == pytest.approx(peak_signal_noise_ratio(CLEAN, f, data_range=1))
    code, printed = cli("verify", out)
    assert code == 0 and "the energies of 3" in printed


def test_rules_know_the_noise_and_results_last(sweep, cli, tmp_path):
    words = ("degrade=fourier", "degrade.sigma=0.05", "degrade.fraction=0.6", "solver.tol=1e-3")
    out = sweep(CLEAN, *words, "lam.num=5", report=True).out
    rows = tvsweep.table(out)
    assert rows[rows.selected].psnr.item() > rows.psnr.max() - 0.3
    assert "zero-filled" in (Path(out) / "report.html").read_text()
    (chosen,) = tvsweep.select(out, "discrepancy").itertuples()
    assert abs(chosen.v_std - 0.05) == pytest.approx(abs(rows.v_std - 0.05).min())
    with pytest.raises(InputError, match="not for measurements"):
        tvsweep.select(out, "texture")
    assert sweep(CLEAN, *words, "lam.num=9").solved == 4
    for command in ("verify", "export", "replay"):
        more = () if command == "verify" else ("--out", tmp_path / command)
        code, printed = cli(command, out, *more, *["cluster=threads"] * (command != "export"))
        assert code == 0, printed
    assert "9 of 9 rows agree" in printed


@pytest.mark.parametrize(
    ("shape", "more"), [((12, 10, 3), ()), ((5, 12, 10), ("image.volume=true",))]
)
@pytest.mark.filterwarnings("ignore:.*voxels are cubes")
def test_colours_and_volumes(sweep, cli, shape, more):
    clean = np.random.default_rng(0).random(shape, np.float32)
    words = ("degrade=fourier", "degrade.fraction=1", "degrade.sigma=0", "select=none", "lam=0.05")
    out = sweep(clean, *words, "bounds=[0,0.6]", *more).out
    (chain,) = Store.open(out).chains()
    # All the frequencies make it a problem of denoising.
    alone = tvsolve.decompose(clean, "rof", 0.05, axes="zyx" if more else "yxc", bounds=(0, 0.6))
    assert chain.curves["energy"][0] == pytest.approx(alone.energy, rel=2e-4)
    np.testing.assert_allclose(chain.picture("f"), clean, atol=1e-6)
    assert cli("verify", out)[0] == 0


def test_a_filter_gets_the_plain_reconstruction(sweep, cli, own_registry):
    register_filter("smooth", ndimage.gaussian_filter, grid=(0.5, 1, 2))
    out = sweep(CLEAN, "degrade=downsample", "model=smooth", "select=psnr").out
    (chain,) = Store.open(out).chains()
    wanted = ndimage.gaussian_filter(chain.picture("f"), 0.5)
    np.testing.assert_allclose(chain.picture("u"), wanted, atol=1e-6)
    assert chain.metadata.plain == "bicubic" and cli("verify", out)[0] == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("degrade=fourier solver.tile=16", "cannot be applied in tiles"),
        ("degrade=fourier model=osv", "osv cannot take an operator: use one of huber, rof, tgv"),
        ("degrade=fourier solver.method=chambolle", "has no method chambolle"),
        ("degrade=fourier model.blur=box:3", "leave out model.blur"),
        ("degrade=fourier select=from_rof", "not for measurements"),
        ("degrade=fourier lam=0", "above 0"),
        ("degrade=fourier degrade.fraction=0", "fraction must be above 0"),
        ("degrade=fourier degrade.mask=line", "did you mean lines"),
        ("degrade=downsample degrade.factor=1.5", "factor must be a whole number"),
        ("degrade=downsample degrade.angles=3", "It is for degrade=radon"),
        ("degrade=radon degrade.angles=1000000", "shrink or crop"),
    ],
)
def test_refusals(words, message):
    with pytest.raises(InputError, match=message):
        make_plan(CLEAN, words.split())


def test_holes_and_a_lacking_library_are_refused(monkeypatch):
    with pytest.raises(InputError, match="missing pixels cannot be measured"):
        make_plan(np.where(CLEAN > 0.8, np.nan, CLEAN), ["degrade=downsample"])
    monkeypatch.setitem(sys.modules, "pylops.signalprocessing", None)
    with pytest.raises(InputError, match="pip install pylops"):
        make_plan(CLEAN, ["degrade=radon", "degrade.angles=3"])


def test_a_plug_in_is_tracked_like_a_model(cli, tmp_path, monkeypatch, forget):
    monkeypatch.chdir(tmp_path)
    (plugin := Path("scan_lines.py")).write_text(PLUGIN)
    local, given = ("cluster=threads", "tracking=none"), ("--plugin", plugin)
    run = ("run", "stripes:16", "degrade=scan_lines", "degrade.every=2", *QUICK, *local)
    assert "3 solves computed" in cli(*run, *given, "--no-report")[1]
    assert "the energies of 3" in cli("verify", "results", *given)[1]
    forget()
    assert "Add --plugin scan_lines.py" in cli(*run)[1]
    assert "Add --plugin scan_lines.py" in cli("replay", "results", "--out", "again")[1]
    assert "could not be made again" in cli("verify", "results")[1]
    assert cli("export", "results")[0] == 0
    assert "3 of 3" in cli("replay", "results", "--out", "again", *given, *local)[1]
    plugin.write_text(PLUGIN.replace("[::every]", "[1::every]"))
    assert "degrade=scan_lines has changed" in cli("verify", "results", *given)[1]
    printed = cli(*run, *given, "--no-report")[1]
    assert "3 solves computed" in printed and "set aside" in printed
    assert len(tvsweep.table("results")) == 3 and len(Store.open("results").names()) == 2


def test_an_operator_travels_and_a_faulty_one_is_named(forget):
    register_operator("lost", lambda shape: np.eye(3))
    with pytest.raises(InputError, match="with 780 columns"):
        make_plan(CLEAN, ["degrade=lost"])
    sent = cloudpickle.dumps(registry.operators()["lost"])
    forget()
    assert pickle.loads(sent) is registry.operators()["lost"]
    for name in ("radon", "gaussian"):
        with pytest.raises(ValueError, match="built in"):
            register_operator(name, np.eye)


def test_measurements_that_have_changed_are_not_solved(sweep, cli, monkeypatch):
    out = sweep(CLEAN, "degrade=downsample", "lam=0.01", "select=none").out
    monkeypatch.setattr(measurement, "noise_generator", lambda *_: np.random.default_rng(1))
    with pytest.warns(RuntimeWarning, match="no longer gives the measurements"):
        assert not sweep(CLEAN, "degrade=downsample", "lam=0.02", "select=none").solved
    assert "could not be made again" in cli("verify", out)[1]


@pytest.mark.slow
def test_another_process_gets_an_operator_of_this_one(sweep):
    register_operator("half", lambda shape: np.eye(np.prod(shape))[::2])
    words = ("degrade=half", "cluster=local", "cluster.workers=1", *QUICK)
    assert sweep(CLEAN, *words).solved == 3


@pytest.mark.slow
def test_a_search_scores_against_a_reference(sweep, cli):
    words = ("degrade=downsample", "model=huber", "model.epsilon=interval(0.001,0.1)", *QUICK)
    images, references = {"a": CLEAN}, {"a": CLEAN / 2}
    out = sweep(images, *words, "tune.trials=2", "solver.trace=true", report=True).out
    before = tvsweep.summary(out).plain
    sweep(images, *words, "tune.trials=2", references=references)
    f = Store.open(out).chains()[0].picture("f")
    wanted = [peak_signal_noise_ratio(c, f, data_range=1) for c in (CLEAN, CLEAN / 2)]
    assert [before[0], tvsweep.summary(out).plain[0]] == pytest.approx(wanted)
    assert cli("verify", out)[0] == 0

"""Planning with users' own metrics, plug-ins and references."""

from pathlib import Path

import numpy as np
import pytest

import tvsweep
from tvsweep import InputError
from tvsweep._cli import main
from tvsweep._planning import make_plan

METRICS = """
import tvsweep
tvsweep.register_metric("mae", lambda u, f, clean: abs(u - clean).mean())
tvsweep.register_metric("Sharp", lambda u, f, clean: u.std(), better="higher")
"""
BEST = ["degrade=gaussian", "select=best"]


@pytest.fixture
def plugin():
    Path("mine.py").write_text(METRICS)
    return "mine.py"


@pytest.mark.parametrize(
    ("overrides", "metric", "better"),
    [
        ([], "psnr", "higher"),
        (["select.metric=SSIM"], "ssim", "higher"),
        (["select.metric=rmse"], "rmse", "lower"),
        (["select.metric=tv", "select.better=lower"], "tv", "lower"),
        (["select.metric=mae"], "mae", "lower"),
        (["select.metric=Sharp"], "Sharp", "higher"),
        (["select.metric=mae", "select.better=higher"], "mae", "higher"),
    ],
)
def test_best_knows_which_way_is_better(plugin, overrides, metric, better):
    (chain,) = make_plan("cone:8", BEST + overrides, plugins=[plugin]).chains
    assert (chain.rule.metric, chain.rule.better) == (metric, better)


def test_metrics_change_no_identity(plan):
    made = make_plan("stripes:12", metrics={"mean": lambda u, f, clean: u.mean()})
    assert [metric.name for metric in made.metrics] == ["mean"]
    assert made.chains == plan().chains


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("select=best", "--reference"),
        ("select=best select.metric=ssim", "select.metric=ssim needs a clean image"),
        ("select=best select.metric=pnsr", "Did you mean psnr?"),
        ("select=best select.metric=mae", "--plugin"),
        ("select=best select.metric=tv", "select.better=lower"),
        ("select=best select.metric=sure", "select=sure"),
        ("select=sure select.metric=psnr", "It is for select=best"),
        ("model=nl_means", "--plugin"),
        ("plugin=mine.py", "Use --plugin"),
        ("plugins=mine.py", "Use --plugin"),
        ("references=clean", "Use --reference"),
        ("reference=clean.png", "Use --reference"),
        ("--plugin absent.py", "absent.py"),
    ],
)
def test_refusals(refused, overrides, cause):
    assert cause in refused("run", "stripes:12", *overrides.split())


def test_a_rule_without_its_clean_image_gives_way(plan):
    mixed = plan("degrade=none,gaussian", "select=best", "select.metric=ssim", "select.refine=1")
    assert [(c.rule.name, c.refine) for c in mixed.chains] == [("auto", 1), ("best", 1)]
    both = plan("degrade=none,gaussian", "select=best,sure")
    assert [c.rule.name for c in both.chains] == ["sure", "best", "sure"]


def test_a_config_names_its_plugins_and_never_runs_them(refused):
    Path("mine.py").write_text("open('ran', 'w').close()")
    made = make_plan("cone:8", plugins="mine.py")
    Path("ran").unlink()
    Path("c.yaml").write_text(made.config_yaml, encoding="utf-8")
    assert "Add --plugin mine.py" in refused("run", "--config", "c.yaml")
    assert not Path("ran").exists()
    assert make_plan(config="c.yaml", plugins=["mine.py"]).chains == made.chains


def test_resuming_without_a_plugin_names_it(plugin, refused, capsys):
    words = [*BEST, "select.metric=mae", "lam=0.001,0.05,0.5", "tracking=none", "cluster=threads"]
    assert main(["run", "cone:8", "--plugin", plugin, "--no-report", *words]) == 0
    capsys.readouterr()
    rows = tvsweep.table("results")
    assert rows.lam[rows.selected].item() == rows.lam[np.argmin(rows.mae)]
    assert "mae came from the plug-in mine.py" in refused("run", "cone:8", *words)
    with pytest.raises(InputError, match=r"--plugin mine\.py"):
        tvsweep.run("cone:8", words)
    Path("c.yaml").write_text("model: nl_means")
    assert "c.yaml: unknown model" in refused("run", "cone:8", "--config", "c.yaml")


@pytest.fixture
def pairs():
    rng = np.random.default_rng(0)
    for folder in ("noisy", "clean"):
        Path(folder).mkdir()
        for name in "ab":
            np.save(f"{folder}/{name}.npy", rng.random((6, 8)))


def test_references_give_a_clean_image_and_change_no_identity(pairs, capsys):
    made = make_plan("noisy", ["select=psnr"], references="clean")
    for chain, bare in zip(made.chains, make_plan("noisy").chains, strict=True):
        assert (chain.rule.name, chain.identity) == ("psnr", bare.identity)
        clean = np.load(f"clean/{chain.image.name}.npy")
        np.testing.assert_allclose(chain.image.load().clean, clean, rtol=1e-6)
    flags = ["--reference", "clean/a.npy", "--reference", "clean/b.npy"]
    assert main(["run", "--dry-run", "noisy", *flags, "select=best"]) == 0
    assert "b (6×8, with a reference)" in capsys.readouterr().out


def test_references_in_a_config(pairs, monkeypatch):
    Path("c.yaml").write_text("images: noisy\nreferences: clean\n")
    made = make_plan(config="c.yaml")
    assert made == make_plan("noisy", references=["clean"])
    assert make_plan(None, ["~references"], "c.yaml") == make_plan("noisy")
    monkeypatch.chdir("clean")
    Path("again.yaml").write_text(made.config_yaml, encoding="utf-8")
    assert make_plan(config="again.yaml") == made
    with pytest.raises(InputError, match="whole sweep"):
        make_plan(config={"runs": [{"images": "a.npy", "references": "b.npy"}]})

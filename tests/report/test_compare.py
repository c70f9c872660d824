"""Paired differences, against SciPy's paired test on the sweeps' own tables."""

import math

import pytest
from pytest import approx
from scipy import stats

import tvsweep
from report.support import GRID, page_data, run
from tvsweep._cli import main

IMAGES = ["camera:20", "brick:20", "stripes:20"]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def sweeps(tmp_path_factory):
    """The second has another rule and one more seed, and its images have other names."""
    folder = tmp_path_factory.mktemp("compared")
    common = [GRID, "degrade=gaussian", "degrade.sigma=0.05,0.1"]
    renamed = {f"{3 - number} {name}": name for number, name in enumerate(IMAGES)}
    return (
        run(folder / "best", IMAGES, *common, "select=psnr", "seed=0,1,2"),
        run(
            folder / "fixed",
            renamed,
            *common,
            "select=match_norm",
            "select.norm=1",
            "seed=range(4)",
        ),
    )


def scores(out, metric, sigma):
    rows = tvsweep.table(out)
    rows = rows[(rows["degrade.sigma"] == sigma) & (rows.seed < 3)]
    rows = rows if metric in ("seconds", "best_psnr") else rows[rows.selected]
    groups = rows.groupby(["image_digest", "seed"])
    return groups.psnr.max() if metric == "best_psnr" else groups[metric].sum(min_count=1).dropna()


@pytest.mark.parametrize("metric", ["psnr", "ssim", "seconds", "cartoon_rmse"])
def test_differences_and_intervals(sweeps, metric):
    with pytest.warns(UserWarning, match="fixed: 6 chains without a counterpart in best"):
        found = tvsweep.compare(*sweeps).set_index(["degrade", "metric"])
    for sigma in (0.05, 0.1):
        row = found.loc[f"gaussian sigma={sigma}", metric]
        base, other = (scores(out, metric, sigma) for out in sweeps)
        if metric == "cartoon_rmse":  # of the one generated scene, so across its seeds
            assert (row.images, row.pairs) == (1, 3)
        else:
            assert (row.images, row.pairs) == (3, 9)
            base, other = (side.groupby("image_digest").mean() for side in (base, other))
        interval = stats.ttest_rel(other, base).confidence_interval(0.95)
        assert (row.baseline_mean, row["mean"]) == approx((base.mean(), other.mean()))
        assert (row.low, row.high) == approx(tuple(interval))
        assert row.difference == approx(other.mean() - base.mean())
    assert (row.baseline_model, row.model) == ("rof select=psnr", "rof select=match_norm")


def test_the_command_prints_what_differs_and_writes_a_page(sweeps, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["compare", *map(str, sweeps)]) == 0
    settings, *blocks = capsys.readouterr().out.split("\n\n")
    lines = {line.split()[0]: " ".join(line.split()[1:]) for line in settings.splitlines()}
    assert set(lines) == {"setting", "images", "seed", "select", "select.norm"}
    assert (lines["select"], lines["seed"]) == ("psnr match_norm", "0, 1, 2 0, 1, 2, 3")
    change = (scores(sweeps[1], "psnr", 0.05) - scores(sweeps[0], "psnr", 0.05)).mean()
    assert change < -0.01
    assert f" {change:+.2f} " in blocks[0].splitlines()[2]
    cases = page_data((tmp_path / "compare.html").read_bytes())["cases"]
    assert [len(case["chains"]) for case in cases] == [7] * 6


def test_models_meet_their_like_or_else_every_model(quick):
    base = quick("solver.method=auto,chambolle", name="base")
    like = quick("solver.method=chambolle", "solver.tol=0.01", name="like")
    unlike = quick("model=tv_l1", "lam.values=[0.3,0.5,0.8,1,2]", name="unlike")
    with pytest.warns(UserWarning, match="base: 1 chain without a counterpart in like"):
        rows = tvsweep.compare(base, like, unlike).query("metric == 'psnr'")
    assert rows[["sweep", "baseline_model", "model"]].values.tolist() == [
        ["like", "rof chambolle tol=0.001", "rof chambolle tol=0.01"],
        ["unlike", "rof", "tv_l1"],
        ["unlike", "rof chambolle", "tv_l1"],
    ]
    assert rows.low.isna().all()  # one pair has no interval


def test_other_seeds_are_compared_by_their_means(quick):
    a, b = quick("seed=0,1", name="a"), quick("seed=2,3", name="b")
    with pytest.warns(UserWarning, match="no seed is shared"):
        row = tvsweep.compare(a, b).set_index("metric").loc["psnr"]
    means = [tvsweep.table(out).query("selected").psnr.mean() for out in (a, b)]
    assert row.difference == approx(means[1] - means[0])
    assert math.isnan(row.low)


def test_chains_without_a_selection_are_left_out_and_counted(quick):
    a, b = quick(name="a"), quick("select=none", name="b")
    with pytest.warns(UserWarning, match="b: 1 chain without a selected λ"):
        rows = tvsweep.compare(a, b).set_index("metric")
    assert list(rows.index) == ["best_psnr", "seconds"]
    assert rows.difference["best_psnr"] == approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("image", "override", "setting"),
    [("brick:24", "seed=0", "images"), ("camera:24", "degrade.sigma=0.2", "degrade.sigma")],
)
def test_other_pixels_or_noise_are_never_paired(quick, tmp_path, capsys, image, override, setting):
    a = quick(images={"photo": "camera:24"}, name="a/results")
    b = quick(override, images={"photo": image}, name="b/results")
    assert main(["compare", str(a), str(b), "--out", str(tmp_path / "c.html")]) == 0
    settings, caveat, _ = capsys.readouterr().out.split("\n\n")
    assert settings.split()[:4] == ["setting", "a/results", "b/results", setting]
    assert "nothing is paired" in caveat
    cases = page_data((tmp_path / "c.html").read_bytes())["cases"]
    assert sum(len(case["chains"]) for case in cases) == 2


def test_bad_arguments(sweeps, tmp_path, capsys):
    first = str(sweeps[0])
    for others, message in [
        ([], "two sweeps or more"),
        ([f"{first}/results.zarr"], "named twice"),
        ([str(tmp_path)], "holds no sweep"),
    ]:
        assert main(["compare", first, *others]) == 2
        assert message in capsys.readouterr().err


def test_a_rule_chosen_afterwards_is_named(quick):
    a, b = quick(name="a"), quick(name="b")
    tvsweep.select(b, "discrepancy")
    assert set(tvsweep.compare(a, b).model) == {"rof select=discrepancy"}


def test_settings_of_one_model_among_several(quick, tmp_path, capsys):
    def models(limit):
        return {"model": [{"name": "rof", "solver": {"max_iter": limit}}, {"name": "tv_l1"}]}

    a, b = (quick(name=name, config=models(limit)) for name, limit in (("a", 900), ("b", 800)))
    assert main(["compare", str(a), str(b), "--out", str(tmp_path / "c.html")]) == 0
    [_, line] = capsys.readouterr().out.split("\n\n")[0].splitlines()
    assert line.startswith("solver.max_iter  900 for rof")
    assert "800 for rof" in line

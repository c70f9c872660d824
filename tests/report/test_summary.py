"""The summary and the dataset, against the same numbers worked out from the table."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import tvsweep
from report.support import LAMS, noise, run
from tvsweep._cli import main
from tvsweep._results.entries import describe
from tvsweep._results.summary import Curve, shared_grid
from tvsweep._results.summary_frame import logged_summary, printed_summary
from tvsweep._results.summary_text import Cell, SummaryTable, as_latex, as_markdown
from tvsweep._store import Store

IMAGES = {"a": "camera:20", "b": "brick:20", "c": "stripes:20"}
KEYS = ["degrade.sigma", "model"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Three images, two noise levels, two seeds and two models. Not to be changed."""
    overrides = ["model=rof,osv", "degrade=gaussian", "degrade.sigma=0.05,0.1", "seed=0,1"]
    grid = "lam.values=[0.005,0.015,0.03,0.05,0.08,0.2]"
    return run(tmp_path_factory.mktemp("study"), IMAGES, *overrides, grid, "select=discrepancy")


def printed(capsys, *arguments):
    assert main(["summary", *map(str, arguments)]) == 0
    return capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:.*(end of the grid|No λ is selected)")
@pytest.mark.parametrize(("metric", "sign"), [("psnr", 1), ("rmse", -1)])
def test_each_way_of_choosing_lambda(study, metric, sign):
    summary = tvsweep.summary(study, metric).set_index(KEYS)
    table = tvsweep.table(study)
    assert len(summary) == 4
    for key, rows in table.assign(merit=sign * table[metric]).groupby(KEYS):
        curves = rows.pivot_table("merit", "image", "lam")
        lam = curves.mean().idxmax()
        scores = {
            "selected": rows[rows.selected].groupby("image").merit.mean(),
            "best": rows.groupby(["image", "seed"]).merit.max().groupby("image").mean(),
            "shared": curves[lam],
            "held_out": [curves.loc[i, curves.drop(i).mean().idxmax()] for i in curves.index],
        }
        row = summary.loc[key]
        assert (row.images, row.lam_shared, row.left_out) == (3, lam, 0)
        for way, merits in scores.items():
            values = sign * np.array(merits)
            if way == "selected" and rows.selected.sum() < rows.chain.nunique():
                assert np.isnan(row.selected) and row.selected_images < 3
                continue
            assert row[way] == approx(values.mean())
            interval = stats.ttest_1samp(values, 0).confidence_interval()
            assert (row[f"{way}_low"], row[f"{way}_high"]) == approx(tuple(interval))
    merits = sign * summary.shared
    assert list(summary.shared_leads) == list(merits == merits.groupby(KEYS[0]).transform("max"))
    assert (summary.held_out != summary.shared).any()


def test_grids_that_differ_are_interpolated_and_never_extrapolated():
    grids = [np.geomspace(0.01, 1, 7), np.geomspace(0.03, 9, 5)]
    found = shared_grid([Curve(lams, n * np.log(lams)) for n, lams in enumerate(grids, 1)])
    assert found.is_interpolated
    assert found.lams[[0, -1]] == approx([0.03, 1])
    assert found.values == approx(np.outer([1, 2], np.log(found.lams)), abs=1e-8)

    refined = np.sort(np.r_[grids[0], 0.05, 0.06])
    found = shared_grid([Curve(lams, lams**2) for lams in (grids[0], refined)])
    assert not found.is_interpolated
    assert found.values == approx(np.tile(grids[0] ** 2, (2, 1)))


def test_images_whose_grids_do_not_meet_share_no_lambda(quick):
    quick("lam.values=[0.01,0.02]", images={"a": "camera:16"})
    out = quick("lam.values=[0.05,0.1]", images={"b": "brick:16"})
    with pytest.warns(UserWarning, match="do not overlap"):
        [row] = tvsweep.summary(out).itertuples()
    assert np.isnan([row.lam_shared, row.shared, row.held_out]).all()
    assert row.best == approx(tvsweep.table(out).groupby("image").psnr.max().mean())


@pytest.mark.filterwarnings("ignore:.*(contrast|grids differ)")
def test_a_default_that_follows_each_images_units_splits_no_row(tmp_path):
    pixels = tvsweep.sample("camera", 16)
    images = {"ordinary": pixels, "faint": 0.1 * pixels, "fainter": 0.05 * pixels}
    overrides = ["model=a2bc", "lam.num=3", "degrade=gaussian", "degrade.sigma=0.002"]
    out = run(tmp_path, images, *overrides, "solver.max_iter=20")
    assert tvsweep.table(out)["model.alpha"].nunique() == 3
    assert tvsweep.summary(out)[["model.alpha", "images"]].values.tolist() == [["auto", 3]]
    assert tvsweep.dataset(out).psnr.dims == ("image", "model", "lam")


def test_a_failed_chain_is_counted_and_wins_its_model_nothing(quick):
    easy, hard = np.full((16, 16), 0.5), noise(16, 16)
    quick("lam.values=[0.01,0.3]", images={"easy": easy, "hard": hard})
    out = quick("model=osv", "lam.values=[0.0001,0.001]", images={"easy": easy, "hard": hard})
    table = tvsweep.table(out)
    [name] = set(table.query("model == 'osv' and image == 'hard'").chain)
    document = out / "results.zarr/chains" / name / "zarr.json"
    group = json.loads(document.read_text())
    group["attributes"]["state"] = "failed"
    document.write_text(json.dumps(group))
    with pytest.warns(UserWarning, match=r"Left out: 1 chain \(1 failed\).*those that they share"):
        summary = tvsweep.summary(out).set_index("model")
    assert (dict(summary.images), summary.left_out["osv"]) == ({"osv": 1, "rof": 2}, 1)
    on_easy = table.query("image == 'easy'").groupby("model").psnr.max()
    assert summary.best["osv"] == approx(on_easy["osv"])
    assert dict(summary.best_leads) == dict(on_easy == on_easy.max())


@pytest.mark.filterwarnings("ignore:.*(end of the grid|No λ is selected)")
def test_the_three_formats_hold_the_same_numbers(study, capsys):
    summary = tvsweep.summary(study)
    csv = pd.read_csv(io.StringIO(printed(capsys, study, "--format", "csv")))
    assert list(csv.columns) == list(summary.columns)
    assert list(csv.held_out) == approx(list(summary.held_out))
    markdown, latex = printed(capsys, study), printed(capsys, study, "--format", "latex")
    for row in summary.itertuples():
        mean, margin = f"{row.shared:.2f}", f"{row.shared_high - row.shared:.2f}"
        bold = (f"**{mean}**", rf"\textbf{{{mean}}}") if row.shared_leads else (mean, mean)
        assert f"| {row.lam_shared:g} | {bold[0]} ± {margin} |" in markdown
        assert rf"& {row.lam_shared:g} & {bold[1]} $\pm$ {margin} &" in latex
    assert latex.isascii()
    assert "osv" not in printed(capsys, study, "--only", "model=rof")


def test_names_are_escaped():
    table = SummaryTable("", ["Model"], 1, [[Cell(r"[a]_b & 5% $|^~#{\}<*")]], [])
    assert (
        r"{[}a]\_b \& 5\% \$\textbar{}\textasciicircum{}\textasciitilde{}\#"
        r"\{\textbackslash{}\}\textless{}{*} \\"
    ) in as_latex(table)
    assert r"| \[a\]\_b \& 5% \$\|^\~#{\\}\<\* |" in as_markdown(table)


@pytest.mark.filterwarnings("ignore:.*(end of the grid|No λ is selected)")
def test_what_a_run_prints_and_logs(study):
    chains, summary = list(Store.open(study).chains()), tvsweep.summary(study)
    metrics, files = logged_summary(describe(chains))
    shared = [value for key, value in metrics.items() if key.startswith("summary.psnr.shared.")]
    assert sorted(shared) == approx(
        sorted([*summary.shared, *summary.shared[summary.shared_leads]])
    )
    assert list(pd.read_csv(io.StringIO(files["summary_psnr.csv"])).best) == approx(summary.best)
    about = Store.open(study).metadata
    assert all(f"{value:.2f}" in printed_summary(chains, about) for value in summary.shared)
    alone = [chain for chain in chains if chain.image == "a"]
    assert printed_summary(alone, about) == ""


def test_a_metric_that_cannot_be_had(quick):
    out = quick("degrade=none", "select=none")
    with pytest.raises(tvsweep.InputError, match="--reference"):
        tvsweep.summary(out)
    with pytest.raises(tvsweep.InputError, match="Did you mean corr"):
        tvsweep.summary(out, "cor")


def test_the_dataset_holds_every_row_of_the_table(study):
    cube, table = tvsweep.dataset(study), tvsweep.table(study)
    assert dict(cube.sizes) == {"image": 3, "model": 2, "degrade.sigma": 2, "seed": 2, "lam": 6}
    found = cube.to_dataframe().loc[pd.MultiIndex.from_frame(table[list(cube.psnr.dims)])]
    for name in ("psnr", "gap", "selected"):
        assert list(found[name]) == list(table[name])


def test_the_dataset_is_nan_where_nothing_was_solved(quick):
    quick()
    out = quick("model=tv_l1", "model.alpha=0.01,0.02", "lam.values=[0.4,1]")
    psnr, table = tvsweep.dataset(out).psnr, tvsweep.table(out)
    assert list(psnr.lam) == [*LAMS, 1]
    assert int(psnr.count()) == len(table)
    assert psnr.sel(model="rof", lam=1).isnull().all()
    [expected] = table.query("`model.alpha` == 0.02 and lam == 1").psnr
    assert psnr.sel({"model": "tv_l1", "model.alpha": 0.02, "lam": 1}).item() == expected

"""Users' references and metrics, given at once or added to a finished sweep."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import tvsweep
from sweep.support import chain_folder, grid, only_chain

LAMS = [0.01, 0.04, 0.1, 0.4]
CLEAN = tvsweep.sample("camera:24")
NOISY = np.float32(CLEAN + np.random.default_rng(0).normal(0, 0.08, CLEAN.shape)).clip(0, 1)
PAIR = {"references": {"a": CLEAN}}


def mae(u, f, clean):
    return np.abs(u - clean).mean()


@pytest.fixture
def run(sweep):
    return lambda *words, lams=LAMS, **options: sweep({"a": NOISY}, grid(lams), *words, **options)


def assert_scored(out, clean, own=True):
    chain = only_chain(out)
    for row, u in zip(tvsweep.table(out).itertuples(), chain["u"].values, strict=True):
        assert row.psnr == pytest.approx(peak_signal_noise_ratio(clean, u, data_range=1), abs=1e-4)
        assert row.ssim == pytest.approx(structural_similarity(clean, u, data_range=1), abs=1e-4)
        assert not own or row.mae == pytest.approx(np.abs(u - clean).mean())


def test_a_reference_and_a_metric_score_and_select(run, cli):
    out = run("select=best", "select.metric=mae", **PAIR, metrics={"mae": mae})
    assert_scored(out, CLEAN)
    rows = tvsweep.table(out)
    assert list(rows.selected) == list(rows.mae == rows.mae.min())
    assert f"{rows.mae.min():.4g}" in cli("status", out.out)[1]
    plain = xr.open_datatree(f"{out.out}/results.zarr", engine="zarr", consolidated=False)
    np.testing.assert_array_equal(plain["chains"][rows.chain[0]]["mae"], rows.mae)
    np.testing.assert_array_equal(plain["inputs"][only_chain(out).attrs["reference"]]["f"], CLEAN)


def test_adding_or_changing_them_repeats_no_solve(run, solves):
    before = tvsweep.table(run())
    solves.clear()
    for clean in (CLEAN, CLEAN[::-1], CLEAN):
        out = run("select=psnr", references={"a": clean}, metrics={"mae": mae})
        assert_scored(out, clean)
        rows = tvsweep.table(out)
        assert list(rows.selected) == list(rows.psnr == rows.psnr.max())
    edited = run(**PAIR, metrics={"mae": (lambda u, f, clean: u.max(), "higher")})
    assert list(tvsweep.table(edited).mae) == list(only_chain(edited)["u"].max(("y", "x")))
    assert list(tvsweep.select(edited, "best", metric="mae").lam) == [LAMS[0]]
    assert not solves and (edited.solved, edited.reused) == (0, len(LAMS))
    pd.testing.assert_series_equal(tvsweep.table(edited).seconds, before.seconds)


def test_a_run_that_leaves_them_out_loses_nothing_and_names_the_metric(run):
    run(**PAIR, metrics={"mae": mae})
    with pytest.warns(RuntimeWarning, match="has the metric mae"):
        out = run(lams=[*LAMS, 0.2])
    assert_scored(out, CLEAN, own=False)
    assert list(tvsweep.table(out).mae.isna()) == [False, False, False, True, False]
    assert run(lams=[*LAMS, 0.2], metrics={"mae": mae}).solved == 0
    assert_scored(out, CLEAN)
    with pytest.warns(RuntimeWarning, match="has the metric mae"):
        run(references={"a": CLEAN.T})
    assert tvsweep.table(out).mae.isna().all()  # not the old reference's values


def test_only_solves_without_pictures_are_repeated_for_their_scores(run, tmp_path, capsys):
    whole = tvsweep.table(run(**PAIR, out=tmp_path / "whole"))
    run("store.arrays=selected", "select=discrepancy")
    out = run("store.arrays=selected", "select=psnr", "cluster.workers=2", **PAIR, quiet=False)
    assert (out.solved, out.reused) == (len(LAMS) - 1, 1)
    assert "Repeating 3 solves" in capsys.readouterr().err
    np.testing.assert_allclose(tvsweep.table(out).psnr, whole.psnr, atol=0.02)


def test_the_by_product_is_scored_later_as_it_is_at_once(run, tmp_path):
    words = ("model=phi_dual", "solver.max_iter=5")
    at_once = tvsweep.table(run(*words, lams=[0.1], **PAIR, out=tmp_path / "at_once"))
    run(*words, lams=[0.1])
    later = tvsweep.table(run(*words, lams=[0.1], **PAIR))
    assert later.psnr_w[0] == pytest.approx(at_once.psnr_w[0], abs=1e-4)


def test_a_metric_that_raises_leaves_nan_and_is_tried_again(run, cli, tmp_path):
    mended = tmp_path / "mended"

    def fragile(u, f, clean):
        removed = np.abs(f - u).max()
        u[:] = f[:] = 0  # its own copies
        if removed > 0.2 and not mended.exists():
            raise ImportError("no such package")
        return removed

    metrics = {"fragile": fragile, "image_valued": lambda u, f, clean: u}
    with pytest.warns(RuntimeWarning) as caught:
        out = run(metrics=metrics)
    said = " ".join(str(warning.message) for warning in caught)
    assert "fragile failed in 1 chain" in said and "no such package" in said and "(24, 24)" in said
    rows = tvsweep.table(out)
    assert not out.failures and list(rows.fragile.isna()) == list(rows.v_linf > 0.2)
    assert 0 < rows.fragile.isna().sum() < len(LAMS)
    assert "no such package" in cli("status", out.out)[1]
    mended.touch()
    assert run(metrics=metrics | {"image_valued": fragile}).solved == 0
    np.testing.assert_allclose(tvsweep.table(out).fragile, rows.v_linf, rtol=1e-5)


@pytest.mark.parametrize("file", ["mae/c.0", "scored/c.0"])
def test_a_damaged_score_costs_no_solve(run, file):
    out = run(**PAIR, metrics={"mae": mae})
    (chain_folder(out) / file).write_bytes(b"garbage")
    assert run(**PAIR, metrics={"mae": mae}).solved == 0
    assert_scored(out, CLEAN)


@pytest.mark.parametrize(
    ("metrics", "says"),
    [
        ({"PSNR": mae}, "tvsweep's own"),
        ({"u": mae}, "tvsweep's own"),
        ({"../x": mae}, "cannot name"),
        ({"a": mae, "A": mae}, "only in case"),
        ({"a": 3}, "must be a function"),
        ({"a": (mae, "less")}, "better is"),
        ([mae], "must map names"),
    ],
)
def test_a_bad_metric_is_refused_before_any_work(run, tmp_path, metrics, says):
    with pytest.raises(tvsweep.InputError, match=says):
        run(metrics=metrics)
    assert not (tmp_path / "out").exists()

"""Rules, stopping early and refining, as a sweep applies them."""

import numpy as np
import pytest

import tvsolve
import tvsweep
from sweep.support import LAMS, grid, only_chain

NOISY = ("camera:32", "degrade=gaussian", "degrade.sigma=0.05")


def selected(out):
    (row,) = tvsweep.table(out).query("selected").itertuples()
    return row


def test_another_rule_needs_no_solve(sweep, solves, cli):
    out = sweep(*NOISY, grid())
    first, rows = selected(out).lam, tvsweep.table(out)
    solves.clear()
    sweep(*NOISY, grid(), "select=psnr")
    assert selected(out).lam == rows.lam[rows.psnr.idxmax()]
    chosen = tvsweep.select(out, "match_norm", norm=rows.v_l2[6])
    assert list(chosen.lam) == [LAMS[6]] != [first]
    code, text = cli("select", out.out, "discrepancy", "--sigma", rows.v_std[5])
    assert (code, selected(out).lam, selected(out).rule) == (0, LAMS[5], "discrepancy")
    assert "discrepancy" in text
    sweep(*NOISY, grid(), "select=psnr")
    assert selected(out).rule == "psnr"
    assert not solves


@pytest.mark.parametrize("rule", ["sure", "psnr", "match_norm", "corr_mim"])
def test_a_rule_that_cannot_apply_changes_nothing(sweep, cli, rule):
    out = sweep("stripes:12", grid())
    before = tvsweep.table(out)
    code, text = cli("select", out.out, rule)
    assert (code, len(text.splitlines())) == (2, 1)
    assert tvsweep.table(out).equals(before)


def test_sure_scores_a_store_that_lacks_them_once_for_each_sigma(sweep):
    sweep(*NOISY, grid())
    for sigma in (0.05, 0.1):
        out = sweep(*NOISY, grid(), "select=sure", f"select.sigma={sigma}")
        rows = tvsweep.table(out)
        assert out.solved == len(LAMS)
        assert selected(out).lam == rows.lam[rows.sure.idxmin()]
    assert sweep(*NOISY, grid(LAMS[1:]), "select=sure", "select.sigma=0.1").solved == 0


def test_stopping_early_selects_the_same_with_fewer_solves(sweep, tmp_path):
    whole = sweep(*NOISY, "cluster.workers=1", out=tmp_path / "whole")
    early = sweep(*NOISY, "select.stop_early=true")
    assert early.solved < whole.solved - 10
    assert selected(early).lam == selected(whole).lam
    assert sweep(*NOISY, "select.stop_early=true", "solver.tol=2e-4").solved == 0
    assert sweep(*NOISY).solved == whole.solved - early.solved


def test_refining_finds_a_norm_between_grid_points(sweep):
    target = np.linalg.norm(tvsolve.decompose(tvsweep.sample("camera:32"), "rof", 0.04).v)
    asked = ("camera:32", grid([0.01, 0.1]), "select=match_norm", f"select.norm={target}")
    out = sweep(*asked, "select.refine=6")
    assert selected(out).lam == pytest.approx(0.04, rel=0.01)
    assert sweep(*asked, "select.refine=6", "solver.tol=2e-4").solved == 0


def test_a_new_choice_gets_its_pictures(sweep):
    sweep(*NOISY, grid(), "store.arrays=selected", "select=psnr")
    out = sweep(*NOISY, grid(), "store.arrays=selected", "select=match_norm", "select.norm=2.2")
    chain = only_chain(out)
    assert out.solved == 1
    assert chain["u"].sel(lam=selected(out).lam).notnull().all()
    assert chain["u"].notnull().all(("y", "x")).sum() == 2


def test_a_rule_that_finds_nothing_says_so(sweep, capsys):
    out = sweep("camera:32", grid([0.001, 0.002]), quiet=False)
    reason = only_chain(out).attrs["selection"]["reason"]
    assert "minimum" in reason
    assert f"corr_min selected nothing for 1 chain: {reason}" in capsys.readouterr().out
    assert not tvsweep.table(out).selected.any()


def test_a_skipped_combination_keeps_its_reason(sweep, cli):
    out = sweep("stripes:8", "model=rof,cb_rof", grid([0.1]))
    assert set(tvsweep.table(out).model) == {"rof"}
    (skipped,) = tvsweep.open(out).attrs["skipped"]
    assert f"Skipped cb_rof on 1 image: {skipped['reason']}" in cli("status", out.out)[1]


def test_a_divergent_solve_is_a_failure_and_the_rest_are_kept(sweep, monkeypatch, cli):
    real = tvsolve.scored_path

    def diverging(*args, **options):
        for result, metrics in real(*args, **options):
            if result.lam == 0.05:
                raise tvsolve.DivergenceError("it blew up")
            yield result, metrics

    with monkeypatch.context() as patch:
        patch.setattr(tvsolve, "scored_path", diverging)
        with pytest.warns(RuntimeWarning, match="Diverged at λ = 0.05"):
            out = sweep("stripes:12", grid(), "cluster.workers=2")
    assert list(tvsweep.table(out).lam) == [lam for lam in LAMS if lam != 0.05]
    assert "it blew up" in cli("status", out.out)[1]
    again = sweep("stripes:12", grid())
    assert (again.solved, again.failures) == (1, {})


def test_a_choice_at_an_end_of_the_grid_is_flagged(sweep, cli, capsys, tmp_path):
    for lams, end in (([0.001, 0.002, 0.004], "largest"), ([0.3, 0.5], "smallest")):
        out = sweep(*NOISY, grid(lams), "select=psnr", out=tmp_path / end, quiet=False)
        for text in (capsys.readouterr().out, cli("status", out.out)[1]):
            assert f"at the end of the grid: it is the {end}" in text
        assert list(tvsweep.table(out).at_end.dropna()) == [selected(out).at_end] == [end]
    sweep(*NOISY, grid(), "select=psnr", out=out)
    assert tvsweep.table(out).at_end.isna().all()
    assert " end " not in cli("status", out.out)[1]


@pytest.mark.parametrize(
    ("key", "default", "other"),
    [("solver.method", "auto", "chambolle"), ("degrade", "none", "gaussian")],
)
def test_status_names_a_default_only_beside_another_value(sweep, cli, key, default, other):
    def column(values):
        out = sweep("stripes:12", grid(LAMS[:2]), f"{key}={values}")
        heading, *rows = (line.split() for line in cli("status", out.out)[1].splitlines()[1:4])
        name = key.rpartition(".")[2]
        return {row[heading.index(name)] for row in rows} if name in heading else None

    assert column(default) is None
    assert column(f"{default},{other}") == {default, other}


def test_the_last_solve_of_a_chain_that_stopped_early_is_no_end(sweep):
    out = sweep(*NOISY, grid(), "select=match_norm", "select.norm=1.2", "select.stop_early=true")
    rows = tvsweep.table(out)
    assert len(rows) < len(LAMS) and rows.selected.iloc[-1]
    assert rows.at_end.isna().all()


def test_the_fitted_noise_model_stays_with_the_chain(sweep, cli):
    out = sweep({"flat": np.full((48, 48), 0.5)}, *NOISY[1:], grid(LAMS[:3]), "select=sure")
    noise = only_chain(out).attrs["rule"]["noise"]
    assert noise["sigma"] == pytest.approx(0.05, rel=0.15)
    tvsweep.select(out, "psnr")
    assert f"{noise['sigma']:.3g}" in cli("status", out.out)[1]

"""A λ that is chosen by eye can be saved and exported."""

import numpy as np
import pytest
import tifffile

import tvsweep
from sweep.support import grid

WORDS = ("stripes:12", "model=rof,huber", "select=none")


@pytest.fixture
def out(sweep):
    return sweep(*WORDS, grid([0.01, 0.121637, 0.4]))


def choices(out):
    rows = tvsweep.table(out).query("selected")
    return list(zip(rows.model, rows.rule, rows.lam, strict=True))


@pytest.mark.parametrize("words", [["--lam", "0.05"], ["0.1216"]])
def test_the_nearest_by_ratio_is_saved_and_outlasts_runs(out, cli, sweep, words):
    assert cli("select", out, *words, "--model", "rof")[0] == 0
    assert choices(out) == [("rof", "manual", 0.121637)]
    sweep(*WORDS, grid([0.05]))
    assert choices(out) == [("rof", "manual", 0.121637)]
    tvsweep.select(out, "match_norm", norm=0.5)
    assert {rule for _, rule, _ in choices(out)} == {"match_norm"}


@pytest.mark.parametrize("words", [["--lam", "9"], ["--lam", "nan"], [], ["sure", "--lam", "0.1"]])
def test_a_choice_that_cannot_be_meant_changes_nothing(out, cli, words):
    assert cli("select", out, *words)[0] == 2 and not choices(out)


def test_export_says_what_to_type_and_takes_the_nearest(out, cli, tmp_path):
    assert "--lam X" in cli("export", out, "--out", tmp_path / "e")[1]
    code, text = cli("export", out, "--out", tmp_path / "e", "--lam", "0.12")
    assert code == 0 and "at λ = 0.1216" in text
    for name, chain in tvsweep.open(out)["chains"].items():
        written = tifffile.imread(tmp_path / "e" / "images" / f"{name}_u.tif")
        np.testing.assert_array_equal(written, chain["u"].sel(lam=0.121637))


def test_a_report_of_some_chains_leaves_the_full_one(out, cli, tmp_path):
    cli("report", out)
    full = (tmp_path / "out" / "report.html").read_bytes()
    assert "report-only.html" in cli("report", out, "--only", "model=rof")[1]
    assert (tmp_path / "out" / "report.html").read_bytes() == full

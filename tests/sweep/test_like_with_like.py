"""Means and comparisons set like beside like, and say how λ was chosen."""

import numpy as np
import pytest

import tvsweep
from sweep.support import grid

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NOISY = ("degrade=gaussian", "degrade.sigma=0.05")
IMAGES = {"a": "camera:16", "b": "brick:16"}


def test_a_rule_that_fails_on_one_image_has_no_mean(sweep, cli):
    sweep({"a": "camera:16"}, *NOISY, "select=discrepancy", grid([0.001, 0.05, 0.3]))
    out = sweep({"b": "brick:16"}, *NOISY, "select=discrepancy", grid([0.001, 0.002]))
    (row,) = tvsweep.summary(out).itertuples()
    assert np.isnan(row.selected) and (row.images, row.selected_images) == (2, 1)
    text, psnr = cli("summary", out)[1], tvsweep.table(out).query("selected").psnr.item()
    assert "(1 of 2)" in text and f"1 image that these share, Selected is: rof {psnr:.2f}" in text


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("image.shrink", "1,2"),
        ("image.crop", "[8],[12]"),
        ("bounds", "null,[0.2,0.8]"),
        ("tv_weight", "one/w.npy,two/w.npy"),
    ],
)
def test_a_swept_setting_has_its_column_and_its_rows(
    sweep, cli, tmp_path, monkeypatch, key, values
):
    monkeypatch.chdir(tmp_path)
    for folder, weight in (("one", 1.0), ("two", 0.3)):
        (tmp_path / folder).mkdir()
        np.save(f"{folder}/w.npy", np.full((16, 16), weight))
    out = sweep(IMAGES, *NOISY, f"{key}={values}", "select=psnr", grid([0.05]))
    summary, table = tvsweep.summary(out), tvsweep.table(out)
    assert list(summary.images) == [2, 2] and summary[key].nunique(dropna=False) == 2
    means = table.groupby(key, dropna=False).psnr.mean()
    assert sorted(summary.selected) == pytest.approx(sorted(means))
    text = cli("summary", out)[1].replace("\\", "")
    assert f"{key.removeprefix('image.')}=" in text and "#" not in text


def test_the_caption_names_the_rules_and_one_that_saw_the_clean_image(sweep, cli):
    out = sweep(IMAGES, *NOISY, "model=rof,huber", "select=psnr", grid([0.02, 0.1]))
    assert "rule psnr had the clean image" in cli("summary", out, "--format", "latex")[1]
    tvsweep.select(out, "match_norm", norm=0.5, only={"model": "rof"})
    assert "The rules differ" in cli("summary", out)[1]
    assert list(tvsweep.summary(out).rule) == ["psnr", "match_norm"]


def test_compare_lists_the_settings_that_the_chains_have(sweep, cli, tmp_path):
    def differing():
        text = cli("compare", a, b, "--out", tmp_path / "c.html")[1]
        assert "no winner" in text
        return [line.split()[0] for line in text.split("\n\n")[0].splitlines()[1:]]

    a = sweep("stripes:12", "model=rof,huber", "select=none", grid([0.05, 0.1]), out=tmp_path / "a")
    sweep("stripes:12", "model=rof", "select=none", grid([0.05, 0.1]), out=tmp_path / "b")
    sweep("stripes:12", "model=huber", "select=none", grid([0.05]), out=tmp_path / "b")
    b = sweep("stripes:12", "model=huber", "select=none", grid([0.1]), out=tmp_path / "b")
    assert differing() == []
    tvsweep.select(b, "match_norm", norm=0.5)
    assert differing() == ["select", "select.norm"]


def test_a_stored_reference_serves_the_rule_psnr(sweep):
    clean = tvsweep.sample("camera", 16)
    noisy = {"a": clean + np.random.default_rng(0).normal(0, 0.05, clean.shape)}
    sweep(noisy, grid([0.001, 0.03, 0.5]), references={"a": clean})
    table = tvsweep.table(sweep(noisy, "model=rof,huber", "select=psnr", grid([0.001, 0.03, 0.5])))
    assert list(table.query("selected").lam) == [0.03, 0.03]

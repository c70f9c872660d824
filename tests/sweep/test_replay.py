"""`replay` makes every row again, whichever commands built the sweep and wherever its files are."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile

import tvsweep
from sweep.support import grid

IMAGE = (tvsweep.sample("camera", 20) * 4000).astype("u2")
PLUGIN = """
import tvsweep
from scipy import ndimage
from tvsolve.plugin import register_filter
register_filter("smooth", lambda f, lam: ndimage.gaussian_filter(f, 10 * lam), rule="none")
tvsweep.register_metric("worst", lambda u, f, clean: abs(u - f).max())
"""


@pytest.fixture
def replay(cli, tmp_path, monkeypatch, own_registry):
    monkeypatch.chdir(tmp_path)
    return lambda *words: cli("replay", "out", "--out", "again", "cluster=threads", *words)


def assert_same_rows(*ignored):
    tables = (tvsweep.table(out).drop(columns=["chain", "seconds"]) for out in ("out", "again"))
    path_dependent = ["gap", "iterations", "lower_bound", "v_linf", *ignored]
    old, new = (table.drop(columns=path_dependent) for table in tables)
    pd.testing.assert_frame_equal(old, new, rtol=0.02, atol=1e-3)
    assert (pd.read_csv("again/replay.csv").verdict == "agrees").sum() == len(old)


def test_a_grown_and_reselected_sweep_from_inputs_that_were_moved_and_renamed(sweep, replay):
    Path("in").mkdir()
    tifffile.imwrite("in/a.tif", IMAGE)
    np.save("weight.npy", np.linspace(0.5, 1, 400).reshape(20, 20))
    read = ("in", "image.scale=auto", "image.crop=[16]")
    sweep(*read, grid([0.02, 0.1]), "degrade=gaussian", "select=sure", "store.arrays=selected")
    sweep(*read, grid([0.05]), "degrade=gaussian", "select=sure", "solver.tol=1e-5")
    sweep(*read, grid([0.05, 0.1]), "tv_weight=weight.npy", "bounds=[0,1]", "store.packed=true")
    sweep({"array": IMAGE / 4000}, grid([0.05]), "solver.tile=16", references=IMAGE / 4100)
    tvsweep.select("out", "match_norm", norm=0.5)
    Path("weight.npy").unlink()
    shutil.move("in", "moved")
    Path("moved/a.tif").rename("moved/b.tif")
    code, text = replay("--inputs", "moved")
    assert code == 0 and "6 of 6 rows agree" in text and "warning" not in text
    assert_same_rows()
    sources = {c.attrs["provenance"]["source"] for c in tvsweep.open("again")["chains"].values()}
    assert sources == {"array", str(Path("moved/b.tif").absolute())}


def test_a_changed_file_is_never_taken_for_the_input(sweep, replay):
    tifffile.imwrite("a.tif", IMAGE * 16)
    sweep("a.tif", grid([0.1]))
    tifffile.imwrite("a.tif", IMAGE[::-1] * 16)
    code, text = replay()
    assert code == 0 and "a.tif has moved or changed, so the store's own copy is used" in text
    assert_same_rows()


def test_a_plugin_runs_only_if_it_is_named_and_other_code_is_seen_to_differ(sweep, replay):
    from tvsolve._models import registry

    Path("mine.py").write_text(PLUGIN)
    sweep("stripes:12", "model=smooth", grid([0.1]), plugins=["mine.py"])
    del registry._classes["smooth"]
    (copy,) = Path("out").rglob("mine.py")
    code, text = replay()
    assert code == 2 and "Add --plugin mine.py" in text and copy.as_posix() in text
    assert replay("--plugin", copy)[0] == 0
    assert_same_rows()
    shutil.rmtree("again")
    Path("mine.py").write_text(PLUGIN.replace("10 *", "5 *"))
    code, text = replay("--plugin", "mine.py")
    assert code == 1 and "is not that which made the sweep" in text and "1 differs" in text


def test_it_never_writes_into_another_sweep(sweep, replay, cli):
    sweep("stripes:8", grid([0.1]))
    sweep("stripes:9", grid([0.1]), out="again")
    assert replay()[0] == cli("replay", "out", "--out", "out")[0] == 2

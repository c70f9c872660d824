"""An edit changes the table, undoing it solves nothing, and nothing stale is ever shown."""

import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
from mlflow import MlflowClient

import tvsolve
import tvsweep
from sweep.support import grid

MODEL = """
from dataclasses import dataclass
from tvsolve.plugin import Fidelity, PointwiseModel, register, square
from settings import WEIGHT

@dataclass(frozen=True)
class Scaled(Fidelity):
    def penalty(self, v, lam): return WEIGHT * square(v) / (2 * lam)
    def prox(self, v, tau, lam): return v / (1 + WEIGHT * tau / lam)
    def conjugate(self, d, lam): return lam * square(d) / (2 * WEIGHT)

@register
class Mine(PointwiseModel):
    name = "mine"
    def fidelity(self): return Scaled()
"""
NOISY = ("stripes:12", "degrade=gaussian")
CLEAN = tvsweep.sample("camera", 16)
F = CLEAN + np.random.default_rng(0).normal(0, 0.03, CLEAN.shape).astype("f4")
pytestmark = pytest.mark.filterwarnings("ignore:.*outside \\[0, 1\\]")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, own_registry):
    monkeypatch.chdir(tmp_path)
    Path("code").mkdir()
    Path("code/mine.py").write_text(MODEL)


@pytest.fixture
def mine(sweep):
    def run(weight, *words, **options):
        Path("code/settings.py").write_text(f"WEIGHT = {weight}\n")
        words = words or ("model=mine",)
        return sweep(*NOISY, grid([0.2]), *words, plugins=["code/mine.py"], **options)

    return run


def rof_psnr(sweep, lam):
    return pytest.approx(
        tvsweep.table(sweep(*NOISY, grid([lam]), out=f"rof{lam}")).psnr[0], abs=0.05
    )


def test_an_edited_helper_is_solved_again_and_undoing_it_solves_nothing(mine, sweep, cli):
    first = tvsweep.table(mine(1))
    assert list(tvsweep.table(out := mine(8)).psnr) == [rof_psnr(sweep, 0.2 / 8)]
    assert len(tvsweep.summary(out)) == len(tvsweep.open(out)["chains"]) == 1
    assert "Not shown: 1 chain of earlier code" in cli("status", out.out)[1]
    assert mine("1  # as it was").solved == 0
    assert tvsweep.table(out).equals(first)


def test_a_run_that_leaves_the_model_out_still_sets_its_results_aside(mine, capsys):
    mine(1)
    assert list(tvsweep.table(mine(2, "model=rof", quiet=False)).model) == ["rof"]
    assert (
        capsys.readouterr().err.count("The code of mine, or what it depends on, has changed") == 1
    )


@pytest.mark.slow
def test_workers_get_the_helpers_text(mine, sweep):
    assert list(tvsweep.table(mine(8, "model=mine", "cluster=local")).psnr) == [
        rof_psnr(sweep, 0.025)
    ]


@pytest.mark.parametrize("cluster", ["threads", pytest.param("local", marks=pytest.mark.slow)])
def test_a_value_that_is_changed_in_this_process_reaches_the_kernels(sweep, monkeypatch, cluster):
    Path("code/settings.py").write_text("WEIGHT = 1.5\n")
    monkeypatch.syspath_prepend("code")
    for name in ("mine", "settings"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    module = __import__("mine")
    sweep(*NOISY, grid([0.2]), "model=mine")
    module.WEIGHT = 8
    out = sweep(*NOISY, grid([0.2]), "model=mine", f"cluster={cluster}")
    del sys.modules["mine"], sys.modules["settings"]
    assert list(tvsweep.table(out).psnr) == [rof_psnr(sweep, 0.025)]


def test_a_declared_file_that_changes_during_the_run_stores_nothing(sweep):
    def fade(f, lam):
        Path("weights").write_text("other")
        return f / 2

    Path("weights").write_text("first")
    tvsolve.plugin.register_filter("fade", fade, depends="weights", rule="none")
    with pytest.warns(RuntimeWarning, match="weights has changed since the run began"):
        assert tvsweep.table(sweep("stripes:8", "model=fade", grid([0.1]))).empty


def test_prune_deletes_only_what_is_superseded(mine, cli):
    mine(1, "model=mine,rof")
    before = tvsweep.table(out := mine(2))
    chains = Path(out, "results.zarr/chains")
    assert "Would delete 1 superseded" in cli("prune", out.out, "--dry-run")[1]
    assert len(list(chains.glob("*-*"))) == 3
    assert "Deleted 1 superseded" in cli("prune", out.out)[1]
    assert len(list(chains.glob("*-*"))) == 2 and tvsweep.table(out).equals(before)
    assert cli("verify", out.out)[0] == 0 and mine(1).solved == 1


def test_mlflow_shows_the_current_results_only(mine, tmp_path):
    words = ("model=mine", "tracking=default", f"tracking.experiment={tmp_path.name}")
    for weight in (1, 8, 1):
        (psnr,) = tvsweep.table(mine(weight, *words)).psnr
        experiment = (client := MlflowClient()).get_experiment_by_name(tmp_path.name)
        runs = client.search_runs([experiment.experiment_id], "params.model = 'mine'")
        assert [run.data.metrics["best_psnr"] for run in runs] == [psnr]


def test_scores_by_an_earlier_reference_are_blank_until_it_returns(sweep, cli):
    words = (F, grid([0.02, 0.05]), "select=psnr")
    first = tvsweep.table(out := sweep(*words, "model=rof,huber", references=CLEAN))
    sweep(*words, "model=rof", references=CLEAN[::-1])
    huber = tvsweep.table(out).query("model == 'huber'")
    assert huber.psnr.isna().all() and huber.energy.notna().all() and not huber.selected.any()
    with pytest.warns(UserWarning, match="scored by an earlier reference"):
        assert tvsweep.summary(out).best.isna().sum() == 1
    assert cli("verify", out.out)[0] == 1
    assert sweep(*words, "model=rof", references=CLEAN).solved == 0
    np.testing.assert_allclose(tvsweep.table(out).psnr, first.psnr, rtol=1e-6)
    assert cli("verify", out.out)[0] == 0


def test_a_later_model_is_scored_by_the_sweeps_reference(sweep):
    sweep(F, grid([0.05]), references=CLEAN)
    assert (tvsweep.table(sweep(F, grid([0.05]), "model=huber")).psnr > 20).all()


def test_scores_by_an_earlier_metric_are_blank(sweep):
    sweep(*NOISY, grid([0.1]), "model=rof,huber", metrics={"m": lambda u, f, clean: 1})
    out = sweep(*NOISY, grid([0.1]), metrics={"m": lambda u, f, clean: 2})
    assert tvsweep.table(out).set_index("model").m.fillna(0).to_dict() == {"huber": 0, "rof": 2}


@pytest.mark.parametrize("key", ["degrade.kernel", "model.blur", "tv_weight"])
def test_files_of_one_name_have_a_row_each_and_an_edited_one_supersedes(sweep, key):
    def save(folder, side):
        Path(folder).mkdir(exist_ok=True)
        weight = np.full((12, 12), side / 4)
        np.save(
            f"{folder}/k.npy", weight if key == "tv_weight" else np.ones((side, side)) / side**2
        )

    save("a", 5), save("b", 3)
    degrade = "degrade=blur_gaussian" if key == "degrade.kernel" else "degrade=gaussian"
    words = ("stripes:12", grid([0.01]), degrade)
    rows = tvsweep.table(out := sweep(*words, f"{key}=a/k.npy,b/k.npy"))
    assert sorted(rows[key]) == ["a/k.npy", "b/k.npy"]
    assert sorted(tvsweep.summary(out).best) == pytest.approx(sorted(rows.psnr))
    save("a", 2)
    edited = tvsweep.table(sweep(*words, f"{key}=a/k.npy"))
    assert len(edited) == 2 and len({*edited.psnr} & {*rows.psnr}) == 1


@pytest.mark.parametrize("axes", ["ZCYX", "CYX"])
def test_the_pages_of_a_reference_are_paired_by_their_axes(sweep, axes):
    clean = np.stack([CLEAN * k / 7 for k in range(1, 7)]).reshape(2, 3, 16, 16)
    clean = clean if axes == "ZCYX" else clean[:, [0, 0, 0]]
    reference = clean.swapaxes(0, 1) if axes == "ZCYX" else clean[:, 0]
    for name, values, order in (("f", clean, "CZYX"), ("r", reference, axes)):
        tifffile.imwrite(
            f"{name}.ome.tif", values, metadata={"axes": order}, photometric="minisblack"
        )
    with pytest.warns(UserWarning):
        out = sweep("f.ome.tif", "lam=0", references="r.ome.tif")
    assert list(tvsweep.table(out).rmse) == [0] * 6
    tifffile.imwrite("r.ome.tif", clean, metadata={"axes": "ZCYX"}, photometric="minisblack")
    with pytest.raises(tvsweep.InputError, match="same axes"):
        sweep("f.ome.tif", "lam=0", references="r.ome.tif")


def test_a_released_store_resumes_and_says_once_what_it_cannot_prove(sweep, recwarn):
    """The zip comes from the release of format 2, with a plug-in model, filter and metric."""
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures/plugins.zip") as archive:
        archive.extractall()
    words = ("stripes:8", "degrade=gaussian", "model=mine,fade", grid([0.1]), "store.arrays=none")
    before = tvsweep.table("out")
    for _ in range(2):
        assert sweep(*words, plugins=["mine.py"]).solved == 0
    assert len([w for w in recwarn if "cannot prove" in str(w.message)]) == 1
    assert tvsweep.table("out")[["psnr", "mae"]].equals(before[["psnr", "mae"]])
    source = Path("mine.py").read_text()
    Path("mine.py").write_text(source.replace("WEIGHT = 1", "WEIGHT = 3"))
    assert sweep(*words, plugins=["mine.py"]).solved == 1 and len(tvsweep.table("out")) == 2
    Path("mine.py").write_text(source)
    assert sweep(*words, plugins=["mine.py"]).solved == 0
    assert tvsweep.table("out").psnr.equals(before.psnr)


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_the_history_has_the_commit_and_the_source_and_no_secret(mine, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "from-the-environment")
    secrets = 'API_TOKEN = "typed-in"\nURL = "https://me:in-a-url@host"  # from-the-environment\n'
    Path("code/mine.py").write_text(MODEL + secrets)
    git = ["git", "-c", "user.name=a", "-c", "user.email=a@localhost"]
    for words in ("init", "add code", "commit --no-gpg-sign -m first"):
        subprocess.run([*git, *words.split()], check=True, capture_output=True)
    commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
    Path("code/mine.py").write_text(MODEL + secrets + "# edited\n")
    mine(1), mine(1)
    (record,) = (json.loads(path.read_text()) for path in Path("out/history").glob("*.json"))
    (tree,), (plugin,) = record["working_trees"], record["plugins"]
    assert (tree["commit"], tree["changed"]) == (commit, [" M code/mine.py"])
    assert record["versions"]["numpy"] == np.__version__
    assert Path("out", plugin["copy"], "mine.py").read_text().startswith(MODEL)
    assert Path("out", plugin["copy"], "settings.py").read_text() == "WEIGHT = 1\n"
    everything = b"".join(path.read_bytes() for path in Path("out").rglob("*") if path.is_file())
    assert not any(word in everything for word in (b"typed-in", b"in-a-url", b"the-environment"))

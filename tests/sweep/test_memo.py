"""A complete sweep that is too large for checksums is not read again, until anything changes."""

import os
import re
import shutil
from pathlib import Path

import pytest
from mlflow import MlflowClient

import tvsweep
from sweep.support import LAMS, chain_folder, grid
from tvsweep._store import chain_state

WORDS = ("stripes:12", grid(), "degrade=gaussian", "select=psnr")


@pytest.fixture
def reads(monkeypatch):
    """Makes every sweep count as large, and lists the chains that are read."""
    monkeypatch.setattr("tvsweep._run.pending_work._CHECKSUM_BYTES", 0)
    names, read = [], chain_state.read_metadata
    monkeypatch.setattr(
        chain_state,
        "read_metadata",
        lambda folder, name: names.append(name) or read(folder, name),
    )
    return names


def test_it_says_the_same_without_reading_a_chain(reads, cli, tmp_path):
    out = tmp_path / "out"
    words = ("run", "shapes:12", *WORDS, "cluster=threads", "tracking=none", "--out", out)
    assert cli(*words)[0] == 0
    reads.clear()
    remembered = cli(*words)[1]
    assert not reads and f"0 solves computed, {2 * len(LAMS)} reused" in remembered
    (out / ".tvsweep/complete").write_bytes(b"damaged")
    assert re.sub(r"in \d+:\d+", "", cli(*words)[1]) == re.sub(r"in \d+:\d+", "", remembered)
    assert reads
    (out / "report.html").unlink()
    assert cli(*words)[0] == 0 and (out / "report.html").exists()


def spoil(path):
    path.write_bytes(bytes(path.stat().st_size))
    os.utime(path, (0, 0))  # the clock may not have moved since it was written


HARMS = {
    "a lost picture": lambda chain: next(chain.glob("u/c.*")).unlink(),
    "a lost chain": shutil.rmtree,
    "spoilt records": lambda chain: spoil(next(chain.glob("[er]*[ys]/c.0*"))),
}


@pytest.mark.parametrize("packed", ["true", "false"])
@pytest.mark.parametrize("harm", HARMS)
def test_damage_is_still_mended(reads, sweep, harm, packed):
    out = sweep(*WORDS, f"store.packed={packed}")
    assert Path(out, ".tvsweep/complete").exists()
    HARMS[harm](chain_folder(out))
    assert sweep(*WORDS, f"store.packed={packed}").solved
    assert len(tvsweep.table(out)) == len(LAMS)


def test_a_lost_input_another_selection_and_a_new_metric_are_noticed(reads, sweep):
    out = sweep(*WORDS)
    (noisy,) = Path(out, "results.zarr/inputs").glob("*gaussian*")
    shutil.rmtree(noisy)
    sweep(*WORDS)
    assert noisy.exists()
    tvsweep.select(out, "none")
    sweep(*WORDS)
    assert tvsweep.table(out).selected.sum() == 1
    sweep(*WORDS, metrics={"mean": lambda u, f, clean: u.mean()})
    assert tvsweep.table(out)["mean"].notna().all()


def test_runs_that_mlflow_has_lost_are_logged_again(reads, sweep, tmp_path):
    words = (*WORDS, "tracking=default", f"tracking.experiment={tmp_path.name}")
    sweep(*words)
    client = MlflowClient()
    experiment = [client.get_experiment_by_name(tmp_path.name).experiment_id]
    for run in client.search_runs(experiment):
        client.delete_run(run.info.run_id)
    sweep(*words)
    assert [run.data.metrics["solves"] for run in client.search_runs(experiment)] == [len(LAMS)] * 2
    reads.clear()
    sweep(*words)
    assert not reads

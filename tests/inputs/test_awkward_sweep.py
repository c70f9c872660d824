"""Awkward names and sizes, through a real cluster, store and tracking database."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import tvsweep
from tvsweep._cli import main

AWKWARD = "é 图, a=(b) [c] 50%20 #1 ${x}"


@pytest.fixture(autouse=True)
def own_database(monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)


def test_awkward_paths_and_a_six_pixel_image(rgb, tmp_path):
    for k, folder in enumerate((AWKWARD, "plain")):
        Path(folder).mkdir()
        Image.fromarray(rgb[:6, :6, k]).save(f"{folder}/{AWKWARD}.png")
    out = f"out {AWKWARD}"
    common = ["degrade=gaussian", "lam=0.05,0.1", "cluster=threads", "--no-report"]
    assert main(["run", AWKWARD, "plain", "--out", out, *common]) == 0
    table = tvsweep.table(out)
    assert set(table.image) == {f"{folder}/{AWKWARD}.png" for folder in (AWKWARD, "plain")}
    assert len(table) == 4
    assert np.isfinite(table.psnr).all()
    assert main(["run", "--config", f"{out}/config.yaml", "--out", out, "--no-report"]) == 0
    assert tvsweep.table(out).equals(table)

    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{tmp_path}/mlflow.db")
    runs = client.search_runs([client.get_experiment_by_name("tvsweep").experiment_id])
    assert {run.data.params.get("image") for run in runs} >= set(table.image)


def test_a_name_never_leaves_the_store(rgb, tmp_path):
    images = {name: rgb + k for k, name in enumerate(["../../up", "/root", "zarr.json", ".."])}
    tvsweep.run(images, overrides=["lam=0.1", "cluster=threads", "tracking=none"], out="in/out")
    assert set(tvsweep.table("in/out").image) == set(images)
    assert [*tmp_path.iterdir(), *Path("in").iterdir()] == [tmp_path / "in", Path("in/out")]

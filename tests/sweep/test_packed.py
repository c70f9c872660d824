"""Format 2 holds what format 1 does, in a few files.

tests/fixtures/format-2.zip is never regenerated. It holds the three runs of test_format_1.py, with
store.packed=true, and a fourth that scores by a metric.
"""

import os
import shutil
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tvsweep
from sweep.support import LAMS, assert_agree, assert_certified, chain_folder, grid, only_chain
from sweep.test_format_1 import EDGE, FIRST

PACKED = "store.packed=true"
METRIC = {"metrics": {"mean": lambda u, f, clean: u.mean()}}
KINDS = {
    "grey": ("stripes:12x9", grid(), "degrade=gaussian"),
    "three pictures in colour": ("mosaic:9", "model=phi_dual,a2bc", "lam.num=2"),
    "volume": ("cells:8", grid(LAMS[:2]), "solver.tol=1e-8"),
    "selected": ("stripes:12", grid(), "degrade=gaussian", "select=psnr", "store.arrays=selected"),
    "no pictures": ("stripes:12", grid(), "store.arrays=none"),
    "two blocks": ("stripes:6", "lam.num=70"),
}


def plain_tree(out):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return xr.open_datatree(Path(out, "results.zarr"), engine="zarr", consolidated=False).load()


def files_in(folder):
    return [path for path in Path(folder).rglob("*") if path.is_file()]


@pytest.mark.parametrize("kind", KINDS)
def test_it_reads_like_format_1(sweep, cli, tmp_path, kind):
    words = (*KINDS[kind], "cluster.workers=1")
    plain, packed = sweep(*words, out=tmp_path / "plain", **METRIC), sweep(*words, PACKED, **METRIC)
    tables = [tvsweep.table(out).drop(columns="seconds") for out in (plain, packed)]
    pd.testing.assert_frame_equal(*tables)
    for name, chain in tvsweep.open(plain)["chains"].items():
        pair = chain, tvsweep.open(packed)["chains"][name]
        xr.testing.assert_equal(
            *(c.dataset.drop_vars(["seconds", "history_seconds"]) for c in pair)
        )
        assert len(files_in(Path(packed, "results.zarr/chains", name))) < 10
    assert not files_in(Path(packed, ".tvsweep"))
    assert cli("status", packed.out)[1].replace("/out", "/plain") == cli("status", plain.out)[1]
    assert sweep(*words, **METRIC).solved == 0


def test_xarray_alone_reads_it(sweep, monkeypatch):
    monkeypatch.setattr("tvsweep._store.chunks._BAND_BYTES", 200)  # several chunks to a picture
    out = sweep(*KINDS["grey"], PACKED, **METRIC)
    tree, ours = plain_tree(out), only_chain(out)
    (chain,) = tree["chains"].values()
    assert tree.attrs["format_version"] == 2
    np.testing.assert_array_equal(chain["u"], ours["u"])
    for name in ("lam", "energy", "psnr", "converged", "mean"):
        np.testing.assert_array_equal(chain["records"][chain["records"].rows[name]], ours[name])


def test_a_chain_grows_past_a_block_and_widens(sweep):
    lams = np.geomspace(0.01, 0.3, 70).tolist()
    assert sweep("stripes:6", grid(lams[::2]), PACKED).solved == 35
    out = sweep("stripes:6", grid(lams))
    assert (out.solved, len(files_in(chain_folder(out)))) == (35, 5)
    assert_certified(out)
    sweep("stripes:6", grid(lams[:2]), "solver.tol=1e-9")
    assert_certified(out)
    (chain,) = plain_tree(out)["chains"].values()
    assert chain["u"].dtype == np.float64 and chain["u"].notnull().all()


def test_the_two_layouts_share_a_store(sweep):
    first = sweep("stripes:8", grid())
    assert sweep("stripes:8", grid(), PACKED).solved == 0
    assert tvsweep.open(first).attrs["format_version"] == 1
    out = sweep(["stripes:8", "stripes:9"], grid([*LAMS, 0.3]), PACKED)
    assert out.solved == 1 + 9
    chains = plain_tree(out)["chains"]  # in no fixed order
    assert ["records" in chains[name] for name in sorted(chains)] == [False, True]
    assert_certified(out)


@pytest.mark.parametrize(
    ("file", "recomputed"),
    [
        ("zarr.json", 0),
        ("records/zarr.json", 0),
        ("u/zarr.json", 0),
        ("records/c.0.0", len(LAMS)),
        ("u/c.0.0.0", len(LAMS)),
    ],
)
def test_an_emptied_file_is_mended(sweep, tmp_path, file, recomputed):
    out = sweep(*KINDS["grey"], PACKED)
    shutil.copytree(out, tmp_path / "before")
    (chain_folder(out) / file).write_bytes(b"")
    assert sweep(*KINDS["grey"]).solved == recomputed
    assert_agree(out, tmp_path / "before")
    assert len(plain_tree(out)["chains"]) == 1


def test_a_flipped_byte_costs_one_solve(sweep):
    out = sweep(*KINDS["grey"], PACKED)
    shard = chain_folder(out) / "u/c.0.0.0"
    data = bytearray(shard.read_bytes())
    data[40] ^= 1
    shard.write_bytes(data)
    with pytest.raises(OSError, match="damaged"):
        only_chain(out)["u"].load()
    assert sweep(*KINDS["grey"]).solved == 1
    assert_certified(out)


def test_it_is_read_while_it_runs_and_survives_a_kill(rig, sweep):
    words = ("stripes:200", grid(), PACKED, "cluster.workers=1", "tracking=none")
    rig.order(slow=4, pause=5)
    with rig.start(*words) as driver:
        rig.paused_workers(driver)
        assert list(tvsweep.table(rig.out).lam) == LAMS[:4]
        assert_certified(rig.out)
    assert sweep(*words).solved == 4
    assert_certified(rig.out)
    assert len(files_in(chain_folder(rig.out))) == 5 and not files_in(rig.out / ".tvsweep/loose")


def test_the_key_is_named_before_too_many_files_are_made(sweep, cli, tmp_path, monkeypatch):
    many = ("run", "stripes:8", "degrade=gaussian", "seed=range(700)", "--dry-run")
    assert "store.packed=true" in cli(*many)[1]
    assert "store.packed=true" not in cli(*many, PACKED)[1] + cli(*many[:2], "--dry-run")[1]
    made = sum(1 for _ in chain_folder(sweep("stripes:8", grid(), out=tmp_path / "a")).rglob("*"))
    disk = SimpleNamespace(f_files=10**6, f_favail=made, f_bavail=10**9, f_frsize=1)
    disk.f_blocks = disk.f_bfree = disk.f_bavail
    monkeypatch.setattr(os, "statvfs", lambda _: disk, raising=False)
    with pytest.raises(tvsweep.InputError, match=f"(?s)need {made + 6} files.*store.packed=true"):
        sweep("stripes:8", grid())
    assert sweep("stripes:8", grid(), PACKED).solved == len(LAMS)


def test_the_released_store_opens_whole_and_is_reused(sweep, tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures/format-2.zip") as archive:
        archive.extractall(out := tmp_path / "out")
    rows, tree = tvsweep.table(out), tvsweep.open(out).load()
    assert rows.model.value_counts().to_dict() == {"rof": 3, "a2bc": 2, "phi_dual": 2}
    chains = {chain.attrs["model"]: chain for chain in tree["chains"].values()}
    for lam in (0.2, 0.4, 0.8):
        solve = chains["rof"].sel(lam=lam)
        np.testing.assert_allclose(solve["v"], (2 * EDGE - 1) * lam / 4, atol=1e-4)
        assert solve["mean"] == pytest.approx(0.5)
    assert all(chains["phi_dual"][name].notnull().all() for name in "uvw")
    with pytest.warns(RuntimeWarning, match="metric mean"):
        assert sweep(FIRST[0], "lam.values=[0.1,0.2,0.4,0.8]", *FIRST[2:]).solved == 1


READER = """
import sys, psutil
from tvsweep._store import Store

store, process = Store.open(sys.argv[1]), psutil.Process()
(name,), before = store.names(), process.memory_info().rss
kept = [store.chain(name) for _ in range(400)]
print((process.memory_info().rss - before) // len(kept))
"""


def test_a_reader_holds_little_memory_for_each_chain(sweep):
    """In a new process, whose heap has no room to spare. Blosc's buffer alone is 200 kB."""
    out = sweep("stripes:6", "lam.num=50", PACKED)
    assert int(subprocess.check_output([sys.executable, "-c", READER, out])) < 60_000


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_sweep_too_large_for_checksums_still_mends_a_cut_shard(sweep, monkeypatch, kept):
    monkeypatch.setattr("tvsweep._run.pending_work._CHECKSUM_BYTES", 0)
    out = sweep(*KINDS["grey"], PACKED)
    assert sweep(*KINDS["grey"]).solved == 0
    shard = chain_folder(out) / "u/c.0.0.0"
    os.truncate(shard, int(kept * shard.stat().st_size))
    assert sweep(*KINDS["grey"]).solved == len(LAMS)
    assert np.isfinite(only_chain(out)["u"]).all()

"""Sweeps and decompositions in tiles, against those of the whole image."""

import shutil
import subprocess
import sys
from collections import Counter

import dask.array
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

import tvsweep
from sweep.support import assert_agree, assert_certified, chain_folder, grid, only_chain
from tvsweep._core import regions
from tvsweep._report.framing import Tile
from tvsweep._report.live import ChainCache, TileRequest
from tvsweep._store import Store

LAMS = [0.03, 0.1]
NOISY = ("degrade=gaussian", grid(LAMS))
CURVES = ["corr", "tv", "v_l1", "v_l2", "v_linf", "v_std", "v_gnorm", "psnr", "ssim", "rmse"]
# A child inherits its parent's peak, so a small process of its own starts the command.
_PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def crop(*shape):
    return tvsweep.sample("camera")[100 : 100 + shape[0], 200 : 200 + shape[1]].copy()


def volume():
    return np.stack([np.roll(crop(30, 36), z, 0) for z in range(20)])


def assert_same_curves(out, reference, tolerance=2e-3):
    ours, theirs = tvsweep.table(out), tvsweep.table(reference)
    assert ours.chain.equals(theirs.chain) and ours.converged.all()
    assert (ours.lower_bound <= theirs.energy).all() and (theirs.lower_bound <= ours.energy).all()
    for name in [*CURVES, "residual_linf", "cartoon_rmse"]:
        np.testing.assert_allclose(ours[name], theirs[name], tolerance, tolerance, err_msg=name)


@pytest.mark.parametrize("packed", ["false", "true"])
def test_tiles_give_the_chain_of_the_whole_image(sweep, tmp_path, packed):
    words = ("shapes:70", *NOISY, f"store.packed={packed}", "solver.tol=1e-6")
    out = sweep(*words, "solver.tile=32")
    whole = sweep(*words, out=tmp_path / "whole")
    assert_agree(out, whole)
    assert_same_curves(out, whole)
    assert_certified(out)
    assert np.array_equal(only_chain(out)["f"], only_chain(whole)["f"])  # the noise too
    plain = zarr.open_array(chain_folder(out) / "u")
    assert plain.chunks == (1, 32, 32) and np.array_equal(plain[:], only_chain(out)["u"])
    assert not list(tmp_path.glob("*/.tvsweep/tiles/*"))


@pytest.mark.parametrize(
    "words",
    [
        ["model=tv_l1", "model.alpha=0.01", "degrade=missing", "lam.values=[0.5]"],
        ["model=huber", "select=none", "image.axes=zyx", "image.spacing=[2,1,1]", *NOISY],
        ["model=tv_lp", "image.axes=yxc", *NOISY],
    ],
)
@pytest.mark.slow
def test_other_models_and_kinds_of_image(sweep, tmp_path, words):
    images = {"x": np.moveaxis(volume()[:3], 0, 2) if "image.axes=yxc" in words else volume()}
    images = {"x": crop(40, 50)} if "degrade=missing" in words else images
    out = sweep(images, *words, "solver.tol=1e-5", "solver.tile=20")
    whole = sweep(images, *words, "solver.tol=1e-5", out=tmp_path / "whole")
    assert_same_curves(out, whole, 1e-2)
    np.testing.assert_allclose(only_chain(out)["v"], only_chain(whole)["v"], atol=0.02)


def test_a_chain_goes_on_with_or_without_tiles(sweep, tmp_path):
    for first, then in ((["solver.tile=24"], []), ([], ["solver.tile=24"])):
        out = tmp_path / f"tiles-{bool(first)}"
        loose = ({"x": crop(40, 40)}, "solver.tol=1e-2")
        sweep(*loose, grid(LAMS[:1]), *first, out=out)
        assert sweep(*loose, grid(LAMS[:1]), *then, out=out).solved == 0
        assert sweep(*loose, grid(LAMS), *then, out=out).solved == 1
        assert sweep(loose[0], grid(LAMS), "solver.tol=1e-5", *then, out=out).solved == 2
        assert_certified(out)


@pytest.mark.parametrize("noise", ["degrade=gaussian", "degrade=poisson degrade.peak=10"])
@pytest.mark.slow
def test_sure_follows_the_true_error_whatever_the_tiles(sweep, tmp_path, noise):
    words = ({"x": crop(150, 300)}, *noise.split(), grid([0.01, 0.04, 0.2]), "select=sure")
    rows = tvsweep.table(sweep(*words, "solver.tile=100", "store.arrays=selected"))
    np.testing.assert_allclose(rows.sure, rows.rmse**2, rtol=0.25)
    assert rows.selected[rows.psnr.idxmax()]
    other = tvsweep.table(sweep(*words, "solver.tile=160", out=tmp_path / "other"))
    np.testing.assert_allclose(rows.sure, other.sure, rtol=0.02)
    stored = only_chain(tmp_path / "out")["u"].notnull().all(("y", "x"))
    assert stored.values.tolist() == rows.selected.tolist()


def test_a_reference_added_later_is_scored_by_region(sweep, tmp_path, monkeypatch):
    monkeypatch.setattr("tvsweep._core.regions.BAND_VALUES", 600)
    clean = crop(50, 60)
    noisy = {"x": clean + np.random.default_rng(0).normal(0, 0.05, clean.shape)}
    sweep(noisy, grid(LAMS), "solver.tile=24")
    out = sweep(noisy, grid(LAMS), "solver.tile=24", references={"x": clean})
    whole = sweep(noisy, grid(LAMS), references={"x": clean}, out=tmp_path / "whole")
    assert out.solved == 0
    assert_same_curves(out, whole, 1e-2)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's peak memory")
def test_memory_does_not_grow_with_the_image(tmp_path):
    def peak(rows):
        """Of the largest process, in bytes."""
        file = tmp_path / f"{rows}.npy"
        np.save(file, np.tile(crop(256, 256).astype("f4"), (rows // 256, 16)))
        words = ["lam.values=[0.002]", "tracking=none", "solver.tile=1024", "cluster.workers=2"]
        command = ["-m", "tvsweep", "run", file, *words, "--out", tmp_path / f"out{rows}"]
        run = subprocess.run(
            [sys.executable, "-c", _PEAK, sys.executable, *command], check=True, capture_output=True
        )
        return 1024 * int(run.stdout.split()[-1])

    small, large = 4096, 12288
    base = peak(small)
    assert peak(large) - base < 0.5 * (large - small) * 4096 * 4


def test_a_dask_array_is_read_by_region(sweep, monkeypatch):
    monkeypatch.setattr("tvsweep._core.regions.BAND_VALUES", 600)
    image, sizes = dask.array.from_array(crop(64, 80), chunks=16), []
    compute = dask.array.Array.compute
    monkeypatch.setattr(
        dask.array.Array, "compute", lambda a, **how: sizes.append(a.size) or compute(a, **how)
    )
    out = sweep({"x": image}, "lam.values=[0.03]", "solver.tile=32")
    assert 0 < max(sizes) < image.size / 2
    np.testing.assert_allclose(only_chain(out)["f"], crop(64, 80))


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (["model=osv"], "osv cannot be solved in tiles: use one of rof, huber"),
        (["model.blur=gaussian:1"], "rof with blur cannot be solved in tiles"),
        (["solver.method=chambolle"], "the method chambolle of rof cannot run in tiles"),
    ],
)
def test_what_cannot_be_tiled_is_refused_by_name(sweep, words, reason):
    with pytest.raises(tvsweep.InputError, match=reason):
        sweep("stripes:40", "solver.tile=16", *words)


def test_a_metric_of_whole_images_is_refused(sweep):
    with pytest.raises(tvsweep.InputError, match="The metric top takes whole images"):
        sweep("stripes:40", "solver.tile=16", metrics={"top": lambda u, f, clean: u.max()})


def test_the_viewer_reads_the_same_pixels_by_region(sweep, monkeypatch):
    monkeypatch.setattr("tvsweep._report.framing.READ_SIDE", 8)
    out = sweep({"x": volume()}, "image.axes=zyx", grid(LAMS), "solver.tile=16")
    library, (name,) = ChainCache(lambda: Store.open(out)), Store.open(out).names()
    v = only_chain(out)["v"].sel(lam=0.1).values
    at = {"z": 3, "y": 20, "x": 17}
    for section, plane in enumerate([v[3], v[:, :, 17].T, v[:, 20]]):
        request = TileRequest(name, "v", 0.1, Tile(2, 1, 6, 9, 3, 2, section), at, None)
        means = plane[2:20, 1:19].reshape(6, 3, 9, 2).mean(axis=(1, 3))
        display = library.record(name)["display"]
        shown = np.frombuffer(library.tile(request).levels, "<f2").reshape(6, 9)
        scale = 255 / (display["white"] - display["black"])
        np.testing.assert_allclose(shown, scale * means, rtol=2e-3, atol=1e-3)


def _ome_tiff(folder):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2.0}
    path = folder / "in.ome.tif"
    tifffile.imwrite(path, (4000 * volume()).astype("u2"), tile=(16, 16), metadata=metadata)
    return path, "in.ome_rof_u.ome.tif"


def _colour_tiff(folder):
    grey = crop(30, 70)
    colour = (255 * np.stack([grey, grey**2, 1 - grey], 2)).astype("u1")
    tifffile.imwrite(folder / "in.tif", colour, tile=(16, 16))
    return folder / "in.tif", "in_rof_u.tif"


def _zarr(folder):
    values = xr.DataArray(1000 + 50 * crop(40, 50).astype(float), dims=("y", "x"))
    values.to_dataset(name="height").chunk(16).to_zarr(folder / "in.zarr", consolidated=False)
    return folder / "in.zarr", "in_rof_u.zarr"


@pytest.mark.parametrize("make", [_ome_tiff, _colour_tiff, _zarr])
def test_decompose_writes_what_it_would_without_tiles(cli, tmp_path, make):
    source, written = make(tmp_path)
    words = ["decompose", source, "--like-input", "solver.tol=1e-5", "image.scale=auto", "--out"]
    code, plain = cli(*words, tmp_path / "whole")
    assert code == 0, plain
    code, tiled = cli(*words, tmp_path / "tiled", "solver.tile=24", "cluster=threads")
    assert code == 0, tiled
    assert plain.partition("λ = ")[2][:6] == tiled.partition("λ = ")[2][:6]
    names = [sorted(p.name for p in (tmp_path / kind).iterdir()) for kind in ("tiled", "whole")]
    assert names[0] == names[1]
    ours, theirs = (tvsweep.load(tmp_path / kind / written) for kind in ("tiled", "whole"))
    assert ours.dims == theirs.dims and ours.attrs["spacing"] == theirs.attrs["spacing"]
    np.testing.assert_allclose(ours, theirs, atol=2e-3 * float(theirs.max() - theirs.min()))
    if written.endswith(".tif"):
        with tifffile.TiffFile(tmp_path / "tiled" / written) as file:
            assert file.pages.first.is_tiled


def test_decompose_chooses_on_a_mosaic_of_a_large_image(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(regions._MOSAICS, 2, (3, 48))
    noise = np.random.default_rng(0).normal(0, 0.05, (288, 288))
    np.save(tmp_path / "in.npy", crop(288, 288) + noise)
    words = ["decompose", tmp_path / "in.npy", "select=match_norm", "select.norm=12", "--out"]
    code, text = cli(*words, tmp_path, "solver.tile=144", "cluster=threads")
    assert code == 0 and "The rule read 25.00% of the image" in text
    assert np.linalg.norm(tifffile.imread(tmp_path / "in_rof_v.tif")) == pytest.approx(12, rel=0.06)


class TestFaults:
    WORDS = ("camera:64", "degrade=gaussian", grid([0.2, 0.4]), "tracking=none", "solver.tile=32")

    @staticmethod
    def repeated(rig):
        counts = Counter((rig.control / "tiles").read_text().splitlines())
        return [line.split() for line, count in counts.items() if count > 1]

    @pytest.fixture
    def calm(self, sweep, tmp_path):
        return sweep(*self.WORDS, out=tmp_path / "calm")

    @pytest.mark.slow
    def test_a_lost_worker_costs_a_tile(self, rig, calm):
        rig.order(pause_tile=2, lam=0.4)
        with rig.start(*self.WORDS, "cluster.workers=2") as driver:
            (worker,) = rig.paused_workers(driver)
            worker.kill()
            rig.order()
            assert rig.finish(driver)[0] == 0
        assert len(self.repeated(rig)) <= 1  # the one whose result it had not yet handed over
        assert tvsweep.table(rig.out).energy.equals(tvsweep.table(calm).energy)

    @pytest.mark.slow
    def test_a_killed_driver_costs_a_round_and_spoilt_scratch_a_solve(self, rig, calm, sweep):
        rig.order(pause_tile=2, lam=0.4)
        with rig.start(*self.WORDS, "cluster.workers=1") as driver:
            rig.paused_workers(driver)
        spoilt = shutil.copytree(rig.out, rig.folder / "spoilt")
        rig.order()
        code, text = rig.run(*self.WORDS, "cluster.workers=1")
        assert code == 0 and "1 solve computed, 1 reused" in text
        assert len({(lam, steps) for lam, steps, _ in self.repeated(rig)}) <= 1
        assert tvsweep.table(rig.out).iterations.equals(tvsweep.table(calm).iterations)
        assert_certified(rig.out)

        files = list(spoilt.glob(".tvsweep/tiles/*/versions/*/u*"))
        assert files
        for file in files:
            file.write_bytes(bytes(file.stat().st_size))
        shutil.rmtree(spoilt / ".tvsweep/locks")
        assert_agree(sweep(*self.WORDS, out=spoilt), calm)

    @pytest.mark.slow
    @pytest.mark.parametrize("workers", [1, 2])
    def test_a_tile_that_kills_every_worker_fails_its_chain(self, rig, workers):
        rig.order(die_tile=1)
        code, text = rig.run(*self.WORDS, f"cluster.workers={workers}")
        assert code == 1 and "try a smaller solver.tile" in text

    @pytest.mark.slow
    def test_tiles_that_all_kill_their_worker_are_given_up_after_a_few(self, rig):
        rig.order(die_tile="every")
        code, text = rig.run("camera:128", *self.WORDS[1:], "cluster.workers=1")
        assert code == 1 and "try a smaller solver.tile" in text
        assert len(list(rig.control.glob("died-*"))) <= 8  # of 16 tiles

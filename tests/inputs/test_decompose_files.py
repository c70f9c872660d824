"""`tvsweep decompose` and `tvsweep export` on measurements, volumes and missing pixels."""

import os
import subprocess
import sys
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pytest
import rasterio
import tifffile

import tvsolve
import tvsweep
from inputs import files
from tvsweep import load, sample
from tvsweep._cli import main

# Two slabs of 3 and 5 slices. Total variation moves each by λ over its thickness.
SLABS = np.repeat([200, 1200], [3, 5]).astype(np.int16)[:, None, None] * np.ones((6, 7), np.int16)
EXACT = ["solver.tol=1e-7"]


def moved(lam, step):
    return SLABS + 1000 * lam / step * np.where(SLABS < 500, 1 / 3, -1 / 5)


def decompose(*words):
    assert main(["decompose", *words]) == 0


def test_bone_survives_in_a_ct_slice_and_can_be_seen():
    y, x = np.mgrid[:48, :48]
    bone = np.hypot(y - 24, x - 30) < 5
    clean = np.where(bone, 1200, np.where(np.hypot(y - 24, x - 24) < 18, 40, -1000))
    stored = (clean + np.random.default_rng(0).normal(0, 20, clean.shape)).astype(np.int16)
    tifffile.imwrite("ct.tif", stored)
    decompose("ct.tif", "--like-input")
    u, v = (tifffile.imread(f"ct_rof_{part}.tif") for part in "uv")
    assert u[bone].mean() > 1000
    np.testing.assert_allclose(u + v, stored, atol=0.01)
    assert np.ptp(imagecodecs.imread("ct_rof_u.png")) > 0.8 * 65535


def test_a_volume_is_solved_with_its_spacing():
    decompose(files.nifti(SLABS), "--lam", "0.8", "--like-input", *EXACT)
    u, v = (nibabel.load(f"a_rof_{part}.nii.gz") for part in "uv")
    np.testing.assert_allclose(u.get_fdata().T, moved(0.8, step=8), atol=1)
    np.testing.assert_allclose((u.get_fdata() + v.get_fdata()).T, SLABS, atol=1e-3)
    np.testing.assert_allclose(u.affine, files.AFFINE)
    decompose("a.nii.gz", "--lam", "0.8", "image.spacing=[2,1,1]", *EXACT)
    plain = load("a_rof_u.tif")
    assert plain.attrs["spacing"] == {"z": 2, "y": 1, "x": 1}
    np.testing.assert_allclose(200 + 1000 * plain, moved(0.8, step=2), atol=1)
    assert imagecodecs.imread("a_rof_u.png").shape == (6, 7)


def test_no_data_pulls_on_nothing(capsys):
    heights = np.full((8, 12), 700, np.int16)
    heights[2:5, 3:6] = -9999
    decompose(files.geotiff(heights, nodata=-9999), "--lam", "0.1", "--like-input")
    assert "9 missing pixels" in capsys.readouterr().err
    with rasterio.open("a_rof_u.tif") as u, rasterio.open("a_rof_v.tif") as v:
        np.testing.assert_allclose(u.read(1), 700, atol=0.01)
        np.testing.assert_array_equal(v.read_masks(1) == 0, heights < 0)


def test_a_weight_and_bounds_reach_the_solve():
    edge = np.repeat([[0.0, 1.0]], 4, axis=1).repeat(6, axis=0)
    np.save("f.npy", edge), np.save("w.npy", np.full(edge.shape, 0.5))
    decompose("f.npy", "--lam", "0.8", "tv_weight=w.npy", "bounds=[0.25,null]", *EXACT)
    np.testing.assert_allclose(tifffile.imread("f_rof_u.tif"), 0.25 + 0.65 * edge, atol=2e-3)


@pytest.mark.parametrize(
    ("words", "lams"),
    [(["--lam", "0.4"], [0.4, 0.2, 0.1]), (["lam.values=[0.02,0.5,0.1]"], [0.5, 0.1, 0.02])],
)
def test_layers_split_each_texture_again(words, lams):
    decompose("stripes:24", "--layers", "3", *words, *EXACT)
    rest = sample("stripes", 24)
    for number, lam in enumerate(lams, 1):
        layer = tifffile.imread(f"stripes_24_rof_layer{number}.tif")
        np.testing.assert_allclose(
            layer, tvsolve.decompose(rest, "rof", lam, tol=1e-7).u, atol=2e-3
        )
        rest = rest - layer
    np.testing.assert_allclose(tifffile.imread("stripes_24_rof_v.tif"), rest, atol=1e-6)


def test_the_first_layer_is_the_chosen_cartoon():
    decompose("stripes:32")
    decompose("stripes:32", "--layers", "2")
    u, layer = (tifffile.imread(f"stripes_32_rof_{part}.tif") for part in ("u", "layer1"))
    np.testing.assert_allclose(layer, u, atol=0.01)


@pytest.mark.parametrize(("words", "cause"), [("0", "from 1"), ("2 model.blur=box:3", "blur")])
def test_layers_that_cannot_be(refused, words, cause):
    assert cause in refused("decompose", "cone:8", "--layers", *words.split())


def test_export_writes_like_an_input_that_is_gone():
    # Scaled, the two files are the same problem. Each must still get its own units.
    paths = [files.nifti(SLABS), files.mrc(3 * SLABS, "b.mrc")]
    tvsweep.run(paths, ["lam=0.8", "tracking=none", "cluster=threads", *EXACT], out="o")
    assert not any(b"Roe" in p.read_bytes() for p in Path("o/results.zarr").rglob("*.json"))
    for path in paths:
        Path(path).unlink()
    assert main(["export", "o", "--like-input"]) == 0
    folder, expected = Path("o/export/images"), moved(0.8, step=8)
    np.testing.assert_allclose(load(folder / "a_rof_u.nii.gz").T, expected, atol=1)
    np.testing.assert_allclose(load(folder / "b_rof_v.mrc"), 3 * (SLABS - expected), atol=3)
    assert main(["export", "o", "--out", "plain"]) == 0
    volume = load(next(Path("plain/images").glob("a-*_u.tif")))
    assert volume.attrs["spacing"] == files.SPACING
    np.testing.assert_allclose(200 + 1000 * volume, expected, atol=1)


def test_the_sample_volume_has_a_cartoon_that_a_solve_finds():
    assert sample("cells", (6, 8, 10)).shape == (6, 8, 10)
    decompose("cells:40")
    error = tifffile.imread("cells_40_rof_u.tif") - sample("cells", 40, part="cartoon")
    assert error.std() < 0.6 * sample("cells", 40, part="texture").std()


def test_only_the_first_call_compiles_and_it_says_so(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "tvsweep", "decompose", "stripes:16"]
    fresh = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (
        subprocess.run(command, env=fresh, capture_output=True, check=True) for _ in range(2)
    )
    assert first.stderr.count(b"Compiling") == 1 and first.stdout == second.stdout
    assert b"Compiling" not in second.stderr and b"scipy.linalg" not in second.stderr

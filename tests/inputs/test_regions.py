"""Reading by region gives what reading whole gives, and never holds the image."""

import tracemalloc
from dataclasses import replace
from functools import partial
from pathlib import Path

import dask.array
import h5py
import numpy as np
import pytest
import tifffile
import zarr

from tvsweep import InputError
from tvsweep._core import regions
from tvsweep._core.degrade import degrade
from tvsweep._core.image import Geometry, Image
from tvsweep._core.plan import Degradation
from tvsweep._core.regions import Lazy
from tvsweep._planning import make_plan

RANDOM = np.random.default_rng(0)
GREY = RANDOM.integers(100, 3000, (70, 90)).astype(np.uint16)
COLOUR = RANDOM.integers(0, 256, (70, 90, 3)).astype(np.uint8)
VOLUME = RANDOM.normal(900, 50, (20, 35, 45)).astype(np.float32)
VOLUME[RANDOM.random(VOLUME.shape) < 0.1] = np.nan
OFFSET = 1e9 + RANDOM.random((70, 90))
TILES = ["solver.tile=16"]


@pytest.fixture(autouse=True)
def _small_bands(monkeypatch):
    """So that these images are walked as large ones are: in many bands, and through a file."""
    monkeypatch.setattr("tvsweep._core.regions.BAND_VALUES", 700)
    monkeypatch.setattr("tvsweep._core.regions._MOST_HELD_VALUES", 2000)
    monkeypatch.setattr("tvsweep._core.regions._MAPPED_BYTES", 1000)


def npy(values):
    np.save("a.npy", values)
    return "a.npy"


def fortran(values):
    return npy(np.asfortranarray(values))


def plain_zarr(values):
    zarr.create_array("a.zarr", data=values, chunks=(16, 12, 10)[: values.ndim])
    return "a.zarr"


def ome_zarr(values):
    dims = "zyx" if values is VOLUME else "cyx"
    values = values if values is VOLUME else np.moveaxis(np.atleast_3d(values), -1, 0)
    axes = [{"name": dim, "type": "channel" if dim == "c" else "space"} for dim in dims]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 2, 2]}]}
    about = {"ome": {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}}
    group = zarr.create_group("a.ome.zarr", attributes=about)
    group.create_array("0", data=values, chunks=(2, 16, 16))
    return "a.ome.zarr"


def hdf5(values):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", data=values, chunks=(8, 16, 3)[: values.ndim], compression="gzip")
    return "a.h5"


def tiff(values, **options):
    kind = "rgb" if values is COLOUR else "minisblack"
    about = {"axes": "ZYX"} if values is VOLUME else {}
    tifffile.imwrite("a.tif", values, photometric=kind, metadata=about, **options)
    return "a.tif"


def tiled_tiff(values):
    return tiff(values, tile=(16, 32), compression="zlib")


def striped_tiff(values):
    return tiff(values, rowsperstrip=8, compression="zlib", byteorder=">")


def dask_array(values):
    return {"a": dask.array.from_array(values, chunks=17)}


FORMATS = [npy, fortran, plain_zarr, ome_zarr, hdf5, tiff, tiled_tiff, striped_tiff, dask_array]


def both_ways(source, *words, **options):
    """The first chain of a plan without tiles, and that of a plan with them."""
    plans = [make_plan(source, [*words, *more], **options) for more in ([], TILES)]
    assert plans[0].warnings == plans[1].warnings
    return [plan.chains[0] for plan in plans]


@pytest.mark.parametrize("write", FORMATS)
@pytest.mark.parametrize(
    ("values", "words"),
    [
        (GREY, ["image.scale=auto", "image.crop=[3,5,60,70]"]),
        (COLOUR, []),
        (OFFSET, ["image.scale=max"]),
        (VOLUME, ["image.volume=true", "image.scale=range"]),
    ],
    ids=["grey", "colour", "offset", "volume"],
)
def test_an_image_is_the_same_by_region_as_whole(write, values, words):
    whole, tiled = both_ways(write(values), *words)
    assert (whole.tile, tiled.tile) == (None, 16)
    assert replace(tiled, tile=None, labels={}) == replace(whole, labels={})
    assert tiled.image.provenance == whole.image.provenance
    lazy, pixels = tiled.image.load().pixels, whole.image.load().pixels
    assert isinstance(lazy, Lazy)
    np.testing.assert_array_equal(lazy, pixels)
    np.testing.assert_array_equal(lazy[5:19, 11:30], pixels[5:19, 11:30])


def test_references_and_weights_are_read_by_region():
    np.save("clean.npy", VOLUME + 1)
    np.save("weight.npy", RANDOM.random(VOLUME.shape[1:]))
    words = ["image.volume=true", "tv_weight=weight.npy"]
    whole, tiled = both_ways(npy(VOLUME), *words, references="clean.npy")
    assert (tiled.identity, tiled.image) == (whole.identity, whole.image)
    for lazy, held in [
        (tiled.image.load().clean, whole.image.load().clean),
        (tiled.tv_weight.load().pixels, whole.tv_weight.load().pixels),
    ]:
        assert isinstance(lazy, Lazy)
        np.testing.assert_array_equal(lazy, held)


@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("gaussian", {"sigma": 0.1, "clip": True}),
        ("uniform", {"amplitude": 0.1, "clip": False}),
        ("poisson", {"peak": 30}),
        ("salt_pepper", {"amount": 0.2, "per_channel": False}),
        ("missing", {"amount": 0.2}),
    ],
)
@pytest.mark.parametrize(("values", "axes"), [(COLOUR / 255, "yxc"), (VOLUME / 1000, "zyx")])
def test_noise_does_not_depend_on_the_tiling(name, params, values, axes):
    values = values.astype(np.float32)
    wanted = degrade(
        Image(values, Geometry(values.shape, axes)), Degradation(name, params), 3, "digest"
    )
    for side in (7, 32):
        lazy = Lazy(values.shape, values.__getitem__, (side, side, values.shape[2]))
        noisy = degrade(
            Image(lazy, Geometry(lazy.shape, axes)), Degradation(name, params), 3, "digest"
        )
        for region in regions.regions(values.shape, (side, side)):
            np.testing.assert_array_equal(noisy[region], wanted[region])


@pytest.mark.parametrize("write", [npy, plain_zarr, hdf5, tiled_tiff, dask_array])
def test_the_limit_on_pixels_applies_to_the_tile(write):
    source, limit = write(GREY), "limits.pixels=1100"
    with pytest.raises(InputError, match=r"70×90 pixels is over the limit(.|\n)*solver.tile=32"):
        make_plan(source, [limit])
    with pytest.raises(InputError, match=r"a tile of 64×64 pixels(.|\n)*solver.tile=32"):
        make_plan(source, [limit, "solver.tile=64"])
    with pytest.raises(InputError, match="70×90 pixels is over the limit"):
        make_plan(source, [limit, "solver.tile=32,null"])
    assert make_plan(source, [limit, "solver.tile=32"]).chains[0].image.geometry.shape == GREY.shape


def test_what_cannot_be_read_by_region_is_refused_by_name():
    limit = ["limits.pixels=1100", *TILES]
    with pytest.raises(InputError, match=r"cannot be read by region.*image\.shrink"):
        make_plan(npy(GREY), [*limit, "image.shrink=2"])
    with pytest.raises(InputError, match=r"cannot be read by region, as a tiled TIFF"):
        make_plan(tiff(GREY, compression="zlib", rowsperstrip=70), limit)
    with pytest.raises(InputError, match="degrade=blur cannot be applied in tiles"):
        make_plan(npy(GREY), [*limit, "degrade=blur"])


def test_bad_pixels_far_into_a_file_are_blamed_on_it():
    values = GREY.astype(np.float32)
    values[66, 80] = np.inf
    with pytest.raises(InputError, match=r"a\.npy: infinite pixels: .* row 66, column 80"):
        make_plan(npy(values), TILES)
    path = Path(tiled_tiff(GREY))
    with tifffile.TiffFile(path) as file, path.open("r+b") as raw:
        raw.seek(file.pages[0].dataoffsets[-1])
        raw.write(b"nonsense")
    with pytest.raises(InputError, match=r"a\.tif: .*damaged"):
        make_plan(path, TILES)


def test_a_file_that_changed_since_planning_gives_no_last_row():
    (chain,) = make_plan(npy(GREY), TILES).chains
    npy(np.vstack([GREY[:1] + 1, GREY[1:]]))
    with pytest.raises(InputError, match="changed after the sweep was planned"):
        np.asarray(chain.image.load().pixels)


@pytest.mark.parametrize("write", [npy, partial(tiff, tile=(256, 256))], ids=["npy", "tiff"])
def test_planning_holds_a_small_part_of_the_image(write, monkeypatch):
    monkeypatch.setattr("tvsweep._core.regions.BAND_VALUES", 2**16)
    monkeypatch.setattr("tvsweep._core.regions._MOST_HELD_VALUES", 2**18)
    monkeypatch.setattr("tvsweep._core.regions._MAPPED_BYTES", 2**18)
    values = np.tile(GREY[:64, :64], (48, 48))
    words = ["solver.tile=256", "degrade=gaussian", "model=poisson", "degrade.clip=true"]
    make_plan(write(GREY), words)  # imports are not counted
    source = write(values)
    tracemalloc.start()
    make_plan(source, words)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * values.size / 3

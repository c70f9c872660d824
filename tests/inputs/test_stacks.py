"""All the pages of a stack come back in one file, with its channels and its frame interval."""

import tracemalloc
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits

import tvsolve
import tvsweep
from inputs import files
from inputs.files import CUBE, VOLUMES, read
from tvsweep import load
from tvsweep._cli import main
from tvsweep._core.image import Image
from tvsweep._io.write import rewrite, write_pages_like

MOVIE = np.random.default_rng(1).integers(100, 3000, (2, 3, 2, 8, 12)).astype(np.uint16)
RAMP, DARK = np.arange(256, dtype=np.uint8), np.zeros(256, np.uint8)
TABLES = [np.stack([DARK, RAMP, DARK]), np.stack([RAMP, DARK, RAMP])]
QUICK = ["lam=0.001", "tracking=none", "cluster=threads"]


def hyperstack(values=MOVIE, **options):
    info = {"axes": "TZCYX", "finterval": 2.5, "tunit": "min", "unit": "um", "spacing": 2.0}
    info |= {"Labels": ["GFP", "Cy5"] * 6, "LUTs": TABLES, "Ranges": (100, 900, 0, 2000)}
    info |= {"mode": "color", "Info": files.PERSON}
    tifffile.imwrite("a.tif", values, imagej=True, resolution=(4, 4), metadata=info, **options)
    return "a.tif"


def assert_same_display(path, ranges=(100, 900, 0, 2000)):
    with tifffile.TiffFile(path) as file:
        info = file.imagej_metadata
        assert file.series[0].axes == "TZCYX"
    assert info["Labels"] == ["GFP", "Cy5"] * 6
    np.testing.assert_array_equal(info["LUTs"], TABLES)
    assert (info["finterval"], info["tunit"], info["mode"]) == (2.5, "min", "color")
    assert (info.get("Ranges"), info["spacing"]) == (ranges, 2)


def with_pixels(page, change):
    def loaded():
        return Image(change(page.load().pixels), page.geometry, page.provenance)

    return replace(page, load=loaded)


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes a tiny stack take the route of a large one."""
    monkeypatch.setattr("tvsweep._io.write._MOST_HELD_VALUES", 100)
    monkeypatch.setattr("tvsweep._core.regions.BAND_VALUES", 50)


@pytest.mark.parametrize("words", [[], ["image.volume=true"], ["image.channel_axis=2"]])
def test_decompose_writes_one_hyperstack(words):
    assert main(["decompose", hyperstack(), "--lam", "0.001", "--like-input", *words]) == 0
    assert len(list(Path().iterdir())) == 5
    u, v = (tifffile.imread(f"a_rof_{part}.tif") for part in "uv")
    np.testing.assert_allclose(u + v, MOVIE, atol=0.01)
    assert_same_display("a_rof_u.tif")
    assert_same_display("a_rof_v.tif", ranges=None)
    assert b"R\0o\0e" not in Path("a_rof_u.tif").read_bytes()
    if not words:
        alone = tvsolve.decompose(MOVIE[1, 2, 0] / 65535, "rof", 0.001).u
        np.testing.assert_allclose(u[1, 2, 0], 65535 * alone, atol=10)


def test_a_rule_chooses_once_for_each_channel(capsys):
    assert main(["decompose", hyperstack(), "--like-input", "select=sure"]) == 0
    assert capsys.readouterr().out.count("rof at λ") == 2


def test_one_page_keeps_its_own_channel():
    assert main(["decompose", hyperstack(), "--lam", "0.001", "--like-input", "--page", "1"]) == 0
    with tifffile.TiffFile("a_1_rof_u.tif") as file:
        assert (file.imagej_metadata["Labels"], file.imagej_metadata["max"]) == ("Cy5", 2000)
        np.testing.assert_array_equal(file.pages.first.colormap >> 8, TABLES[1])


def test_export_writes_one_file_for_each_stack_and_setting(capsys):
    tvsweep.run([hyperstack()], [*QUICK, "image.volume=true", "model=rof,tgv"], out="o")
    assert main(["export", "o", "--like-input"]) == 0
    folder = Path("o/export/images")
    for model in ("rof", "tgv"):
        u, v = (tifffile.imread(folder / f"a_{model}_{part}.tif") for part in "uv")
        np.testing.assert_allclose(u + v, MOVIE, atol=0.01)
        assert_same_display(folder / f"a_{model}_u.tif")
    assert len(list(folder.glob("*_u.*"))) == 4
    Path("a.tif").unlink()
    assert main(["export", "o", "--like-input", "--out", "gone"]) == 0
    assert "a.tif cannot be read now" in capsys.readouterr().out
    np.testing.assert_array_equal(tifffile.imread("gone/images/a_tgv_u.tif"), u)


def test_export_keeps_swept_settings_apart():
    path = files.imagej(CUBE[:2], "TYX")
    tvsweep.run([path], [*QUICK, "degrade=gaussian", "seed=0,1", "image.scale=range"], out="o")
    assert main(["export", "o", "--like-input"]) == 0
    first, second = map(tifffile.imread, Path("o/export/images").glob("*_f.tif"))
    assert first.shape == second.shape == (2, 8, 12) and (first != second).all()


@pytest.mark.parametrize("truncate", [False, True])
@pytest.mark.parametrize("crop", [None, (0, 0, 4, 4)])
def test_a_job_keeps_the_display(small_blocks, truncate, crop):
    pages = read(hyperstack(truncate=truncate), crop=crop)[0]
    halved = [with_pixels(page, lambda pixels: pixels / 2) for page in pages]
    written = rewrite(Path("a.tif"), halved, Path("b.tif"), Path("b.tif"))
    assert_same_display(written)
    values = tifffile.imread(written)
    assert values.dtype == MOVIE.dtype
    np.testing.assert_allclose(values, (MOVIE[..., :4, :4] if crop else MOVIE) / 2, atol=0.501)


def test_ome_tiff_keeps_its_channels_and_its_order(small_blocks):
    channels = {"Name": ["DAPI", "α-tubulin"], "Color": [65535, -16776961]}
    stated = channels | {"EmissionWavelength": [461.0, 590.0]}
    info = {"axes": "TCZYX", "Channel": stated, "TimeIncrement": 40, "TimeIncrementUnit": "ms"}
    values = MOVIE.swapaxes(1, 2)
    tifffile.imwrite("a.ome.tif", values, photometric="minisblack", metadata=info)
    path = write_pages_like(Path("b"), read("a.ome.tif", volume=True)[0], signed=False)
    np.testing.assert_allclose(tifffile.imread(path), values, atol=0.01)
    pixels = ElementTree.fromstring(tifffile.tiffcomment(path)).find(".//{*}Pixels")
    assert (float(pixels.get("TimeIncrement")), pixels.get("TimeIncrementUnit")) == (40, "ms")
    found = [(each.get("Name"), int(each.get("Color"))) for each in pixels.findall("{*}Channel")]
    assert float(pixels.findall("{*}Channel")[1].get("EmissionWavelength")) == 590
    assert found == list(zip(*channels.values(), strict=True))


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_keeps_its_channels(small_blocks, version):
    def described(group):
        return dict(group.attrs.get("ome", group.attrs))

    group = zarr.open_group(files.ome_zarr(MOVIE.swapaxes(1, 2), "tczyx", version))
    window = {"start": 5.0, "end": 900.0, "min": 5.0, "max": 900.0}
    omero = [
        {"label": n, "color": n, "window": window, "active": True} for n in ("00FF00", "FF00FF")
    ]
    attrs = described(group) | {"omero": {"channels": omero}}
    group.attrs.update(attrs if version == "0.4" else {"ome": attrs})
    again = zarr.open_group(write_pages_like(Path("b"), read("a.ome.zarr")[0], signed=False))
    assert described(again)["omero"]["channels"] == omero
    np.testing.assert_allclose(again["0"], MOVIE.swapaxes(1, 2), atol=0.01)


def _npy():
    np.save("a.npy", CUBE)
    return "a.npy"


def _nrrd():
    nrrd.write("a.nrrd", CUBE.T, {"spacings": [0.25, 0.5, 2]})
    return "a.nrrd"


STACKS = VOLUMES | {"NumPy": _npy, "NRRD": _nrrd}
STACKS["NIfTI pair"] = lambda: files.nifti(path="a.hdr", kind=nibabel.Nifti1Pair)
OWN_READERS = {
    "NIfTI": lambda path: nibabel.load(path).get_fdata().T,
    "MRC": mrcfile.read,
    "FITS": fits.getdata,
    "NRRD": lambda path: nrrd.read(str(path))[0].T,
}


@pytest.mark.parametrize("kind", STACKS)
def test_every_format_is_written_by_blocks(small_blocks, kind):
    source = Path(STACKS[kind]())
    pages = read(source, volume=False, **{"axes": "zyx"} if kind == "NumPy" else {})[0]
    turned = [with_pixels(page, lambda pixels: pixels[::-1]) for page in pages]
    floats = write_pages_like(Path("floats"), turned, signed=False)
    copy = rewrite(source, turned, Path("job", source.name), Path("job/a.tif"))
    for path in (floats, copy):
        own = OWN_READERS.get(kind.split()[0], lambda path: load(path).transpose("z", "y", "x"))
        np.testing.assert_allclose(own(path), CUBE[:, ::-1], atol=0.01)
    if kind == "MRC":
        assert mrcfile.validate(floats) and mrcfile.validate(copy)


def test_several_series_get_a_file_each_and_loose_pictures_share_one():
    for name, options in (("a.ome.tif", {"metadata": {"axes": "TYX"}}), ("b.tif", {})):
        with tifffile.TiffWriter(name) as file:
            for values in (CUBE[:2], CUBE[3:]) if options else CUBE:
                file.write(values, **options)
        assert main(["decompose", name, "--lam", "1e-7", "--like-input", "--out", "o"]) == 0
    first, second = map(tifffile.imread, sorted(Path("o").glob("a*_u.ome.tif")))
    np.testing.assert_allclose([first, second], [CUBE[:2], CUBE[3:]], atol=0.1)
    np.testing.assert_allclose(tifffile.imread("o/b_rof_u.tif", key=range(5)), CUBE, atol=0.1)


def test_a_stack_is_never_held_whole(monkeypatch):
    monkeypatch.setattr("tvsweep._io.write._MOST_HELD_VALUES", 2**16)
    monkeypatch.setattr("tvsweep._core.regions.BAND_VALUES", 2**16)
    values = np.random.default_rng(0).integers(0, 4000, (48, 256, 256), np.uint16)
    pages = read(files.imagej(values, "TYX"))[0]
    write_pages_like(Path("b"), pages[:2], signed=False)  # what it imports is not counted
    tracemalloc.start()
    write_pages_like(Path("b"), pages, signed=False)
    rewrite(Path("a.tif"), pages, Path("c.tif"), Path("c.tif"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.size * 4 / 3
    np.testing.assert_array_equal(tifffile.imread("c.tif"), values)

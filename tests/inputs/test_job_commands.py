"""The jobs' commands. What they write is read back by each format's own library."""

import hashlib
import re
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image, PngImagePlugin
from scipy import ndimage

import tvsolve
import tvsweep
from tvsolve._pipeline_api import measure_series

THREADS = "cluster=threads"


def scene(*lead, seed=0, size=(32, 40), channels=()):
    """Counts from 20 to 230, with noise. No two pages or channels are alike."""
    rng, (y, x) = np.random.default_rng(seed), np.indices(size)
    shape = (1.0 * (x > y + 4))[(..., *[None] * len(channels))]
    levels = rng.uniform(50, 100, (*lead, 1, 1, *channels))
    return np.rint(levels + 90 * shape + rng.normal(0, 8, (*lead, *size, *channels)))


def denoised(f, **options):
    return tvsolve.denoise(np.asarray(f, np.float32), **options).u


def assert_denoised(new, old, atol=0.51, **options):
    assert new.dtype == old.dtype
    np.testing.assert_allclose(new, denoised(old, **options), rtol=0, atol=atol)
    assert np.std(new.astype(float) - old) > 2


def assert_denoised_in_series(new, series, time, axes="yx"):
    frames = list(series.astype("f4"))
    measures = measure_series("denoise", frames, {"axes": axes})
    expected = tvsolve.decompose(frames[time], "denoise", 1, axes=axes, series=measures).u
    assert new.dtype == series.dtype
    np.testing.assert_allclose(new, expected, rtol=0, atol=0.51)
    assert np.std(new.astype(float) - series[time]) > 2


@pytest.fixture
def denoise(cli):
    def run(name, *words):
        code, said = cli("denoise", name, *words)
        assert code == 0, said
        return Path("denoised", name)

    return run


def test_a_folder_keeps_its_subfolders_and_a_bad_file_is_named(cli):
    names = ["a.png", "day 2/a.png", "day 2/deep/é.png"]
    for seed, name in enumerate(names):
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(scene(seed=seed).astype("u1")).save(Path("in", name))
    Path("in/day 2/cut.png").write_bytes(Path("in/a.png").read_bytes()[:200])
    code, said = cli("denoise", "in", "absent.png", "--out", "out", THREADS)
    assert code == 1
    assert re.search("error: .*cut.png.*damaged", said)
    assert "error: absent.png" in said
    assert "3 files written, 2 FAILED" in said
    for name in names:
        assert_denoised(*(np.asarray(Image.open(Path(top, name))) for top in ("out", "in")))
    page = Path("out/tvsweep-denoise.html").read_text()
    assert page.count("data:image/jpeg") == 6
    assert "cut.png" in page
    assert page.count("Stein") == 3

    Path("in/day 2/cut.png").unlink()
    Path("out/a.png").unlink()
    Image.fromarray(scene(seed=9).astype("u1")).save("in/new.png")
    code, said = cli("denoise", "in", "--out", "out", THREADS)
    assert code == 0
    assert "1 solve in 1 chain (3 more are already stored)" in said
    assert Path("out/a.png").exists()


def test_earlier_results_are_not_inputs(cli):
    Image.fromarray(scene().astype("u1")).save("a.png")
    for job in ("denoise", "cartoon", "denoise"):
        code, said = cli(job, ".")
        assert (code, "1 file written." in said) == (0, True)


def test_an_input_is_never_overwritten(refused):
    Path("in/raw").mkdir(parents=True)
    for name in ("in/a.png", "in/raw/a.png"):
        Image.fromarray(scene().astype("u1")).save(name)
    Path("link").symlink_to("in")
    for words in (["in", "--out", "in"], ["in/a.png", "--out", "link"], ["in", "--out", "in/raw"]):
        assert "would overwrite an input" in refused("denoise", *words)


def test_two_files_of_one_name_get_two_results(cli):
    for seed, folder in enumerate("ab"):
        Path(folder).mkdir()
        np.save(f"{folder}/x.npy", scene(seed=seed))
    assert cli("denoise", "a", "b/x.npy", THREADS)[0] == 0
    for folder in "ab":
        assert_denoised(np.load(f"denoised/{folder}/x.npy"), np.load(f"{folder}/x.npy"), 1e-3)


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (["denoise", "camera", "model=rof"], "tvsweep run"),
        (["denoise", "camera", "lam.values=[1]"], "--strength"),
        (["denoise", "camera", "model.period=3"], "does not apply"),
        (["denoise", "camera", "--strength", "-1"], "at least 0"),
        (["cartoon", "camera", "solver.tile=64"], "cannot be solved in tiles"),
        (["cartoon", "camera", "model.period=3,4"], "one value"),
        (["deblur", "camera"], "--psf"),
        (["deblur", "camera", "--psf", "absent.tif"], "absent.tif"),
        (["denoise", "absent.png"], "no such file"),
    ],
)
def test_bad_arguments_are_refused(refused, words, remedy):
    assert remedy in refused(*words)


def test_png_keeps_depth_alpha_orientation_and_text(denoise):
    deep = (200 * scene(channels=(4,))).astype("u2")
    Path("deep.png").write_bytes(imagecodecs.png_encode(deep))
    new = imagecodecs.png_decode(denoise("deep.png").read_bytes())
    assert_denoised(new[..., :3], deep[..., :3], 0.6)
    np.testing.assert_array_equal(new[..., 3], deep[..., 3])

    texts, exif, grey = PngImagePlugin.PngInfo(), Image.Exif(), scene().astype("u1")
    texts.add_text("Title", "a wedge")
    exif[274] = 6
    Image.fromarray(grey).save("turned.png", pnginfo=texts, exif=exif, dpi=(300, 300))
    with Image.open(denoise("turned.png")) as image:
        assert (image.text["Title"], image.getexif()[274]) == ("a wedge", 6)
        assert round(image.info["dpi"][0]) == 300
        assert_denoised(np.rot90(np.asarray(image), -1), np.rot90(grey, -1))


@pytest.mark.parametrize("name", ["a.JPEG", "a.webp", "a.bmp", "a.ppm"])
def test_other_pictures_keep_their_format(denoise, name):
    exif = Image.Exif()
    exif[271] = "Maker"
    Image.fromarray(scene(channels=(3,)).astype("u1")).save(
        name, exif=exif, quality=100, subsampling=0
    )
    with Image.open(name) as old, Image.open(denoise(name)) as new:
        assert (new.format, new.getexif().get(271)) == (old.format, old.getexif().get(271))
        if new.format == "JPEG":  # it loses just what Pillow's own encoding of the result loses
            exact = Image.fromarray(np.rint(denoised(old)).astype("u1"))
            exact.save("expected.jpg", quality=95, subsampling=0)
            with Image.open("expected.jpg") as expected:
                np.testing.assert_array_equal(new, expected)
        else:
            assert_denoised(np.asarray(new), np.asarray(old))


def test_a_format_that_cannot_be_written_becomes_a_tiff_beside_its_namesake(cli):
    frames = scene(2).astype("u1")
    Path("in").mkdir()
    first, second = map(Image.fromarray, frames)
    first.save("in/a.gif", save_all=True, append_images=[second])
    tifffile.imwrite("in/a.tif", frames[0])
    assert cli("denoise", "in", THREADS)[0] == 0
    assert_denoised_in_series(tifffile.imread("denoised/a.gif.tif")[1], frames, 1)
    assert_denoised(tifffile.imread("denoised/a.tif"), frames[0])


@pytest.mark.parametrize("kind", ["imagej", "ome"])
@pytest.mark.parametrize("volume", [False, True])
def test_a_hyperstack_keeps_its_axes_and_metadata(denoise, kind, volume):
    old = scene(2, 3, 2).astype("u2")
    stated = {"axes": "TZCYX", "TimeIncrement": 2.5, "Channel": {"Name": ["DAPI", "GFP"]}}
    if kind == "imagej":
        stated = {
            "axes": "TZCYX",
            "finterval": 2.5,
            "Ranges": (0.0, 9.0, 3.0, 7.0),
            "Labels": list("abcdefghijkl"),
        }
    tifffile.imwrite(
        "s.tif", old, metadata=stated, resolution=(4, 4), byteorder=">", **{kind: True}
    )
    words = ["image.volume=true", "image.spacing=[1,1,1]"] if volume else []
    with tifffile.TiffFile("s.tif") as before, tifffile.TiffFile(denoise("s.tif", *words)) as after:
        assert after.imagej_metadata == before.imagej_metadata
        assert after.ome_metadata == before.ome_metadata
        assert after.pages[0].resolution == (4, 4)
        page, axes = (np.s_[1, :, 0], "zyx") if volume else (np.s_[1, 2, 0], "yx")
        assert_denoised_in_series(after.asarray()[page], old[:, *page[1:]], 1, axes)


def test_pages_of_different_sizes_stay_one_file(denoise):
    pages = [
        scene().astype("u1"),
        scene(size=(20, 24), channels=(3,)).astype("u2"),
        scene(seed=2).astype("u1"),
    ]
    with tifffile.TiffWriter("p.tif") as file:
        for page in pages:
            file.write(page, compression="lzw", metadata=None)
    with tifffile.TiffFile(denoise("p.tif")) as file:
        for new, old in zip(file.pages, pages, strict=True):
            assert_denoised(new.asarray(), old)


def test_a_geotiff_keeps_its_place_and_its_no_data(denoise):
    rasterio = pytest.importorskip("rasterio")
    old = scene(2).astype("i2")
    old[:, :5, :7] = -9999
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
    with rasterio.open(
        "g.tif", "w", "GTiff", 40, 32, 2, dtype="int16", nodata=-9999, interleave="band", **place
    ) as file:
        file.write(old)
        file.scales = (0.5, 2)
    with rasterio.open("g.tif") as before, rasterio.open(denoise("g.tif")) as after:
        for name in ("crs", "transform", "nodata", "scales", "dtypes"):
            assert getattr(after, name) == getattr(before, name)
        np.testing.assert_array_equal(after.read_masks(), before.read_masks())
        assert 2 < np.std(after.read() - old) < 9


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_fits_keeps_its_cards_its_unsigned_numbers_and_its_other_units(denoise, name):
    fits = pytest.importorskip("astropy.io.fits")
    old = scene().astype("u2") + 40_000
    image = fits.PrimaryHDU(old, fits.Header({"OBJECT": "M13"}))
    fits.HDUList([image, fits.ImageHDU(np.eye(4), name="FLAGS")]).writeto(name, checksum=True)
    with fits.open(denoise(name), checksum=True) as units:
        assert (units[0].header["OBJECT"], units[0].verify_checksum()) == ("M13", 1)
        assert_denoised(units[0].data, old)
        np.testing.assert_array_equal(units["FLAGS"].data, np.eye(4))


def test_nifti_keeps_its_header_and_its_packing(denoise):
    nibabel = pytest.importorskip("nibabel")
    image = nibabel.Nifti1Image(scene(6).astype("i2"), np.diag([2, 2, 2, 1]))
    image.header.set_slope_inter(0.5, -3)
    image.header["descrip"] = "a wedge"
    image.to_filename("a.nii.gz")
    old, new = nibabel.load("a.nii.gz"), nibabel.load(denoise("a.nii.gz"))
    assert new.header == old.header
    assert_denoised(new.get_fdata().T, old.get_fdata().T, 0.26, axes="zyx")


def test_mrc_keeps_its_mode_and_has_true_statistics(denoise):
    mrcfile = pytest.importorskip("mrcfile")
    old = scene(6).astype("i2")
    mrcfile.write("a.mrc", old, voxel_size=1.5)
    with mrcfile.open(path := denoise("a.mrc")) as file:
        assert_denoised(file.data, old, axes="zyx")
        assert file.voxel_size.x == 1.5
    assert mrcfile.validate(path)


def test_hdf5_and_netcdf_keep_their_packing_and_their_other_variables(denoise):
    netcdf = pytest.importorskip("netCDF4")
    old = np.ma.masked_array(scene(), np.eye(32, 40, dtype=bool))
    with netcdf.Dataset("a.nc", "w") as file:
        file.createDimension("y", 32), file.createDimension("x", 40)
        file.createVariable("other", "f4", ("y", "x"))[:] = 7
        height = file.createVariable("height", "i2", ("y", "x"), fill_value=-1)
        height.setncatts({"scale_factor": 0.1, "units": "m"})
        height[:] = old
    with netcdf.Dataset(denoise("a.nc", "image.variable=height")) as file:
        assert (file["height"].dtype, file["height"].units, file["other"][0, 0]) == ("i2", "m", 7)
        np.testing.assert_array_equal(file["height"][:].mask, old.mask)
        assert np.abs(file["height"][:] - denoised(old.filled(np.nan))).max() < 0.2
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("raw/image", data=old.data.astype("u2")).attrs["exposure"] = 0.1
    with h5py.File(denoise("a.h5")) as file:
        assert file["raw/image"].attrs["exposure"] == 0.1
        assert_denoised(file["raw/image"][...], old.data.astype("u2"))


def test_a_virtual_array_does_not_lead_to_writing_its_parts(denoise):
    with h5py.File("part.h5", "w") as file:
        file["data"] = scene()
    layout = h5py.VirtualLayout((32, 40), "f8")
    layout[...] = h5py.VirtualSource(str(Path("part.h5").absolute()), "data", (32, 40))
    with h5py.File("a.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    before = hashlib.sha256(Path("part.h5").read_bytes()).digest()
    with h5py.File(denoise("a.h5")) as file:
        assert_denoised(file["data"][...], scene(), 1e-3)
    assert hashlib.sha256(Path("part.h5").read_bytes()).digest() == before


def test_every_level_of_an_ome_zarr_is_new(denoise):
    old, axes = scene().astype("u2"), [{"name": name, "type": "space"} for name in "yx"]
    attrs = {
        "multiscales": [{"axes": axes, "datasets": [{"path": "0"}, {"path": "1"}]}],
        "omero": {"name": "a"},
    }
    group = zarr.create_group("a.zarr", zarr_format=2, attributes=attrs)
    group.create_array("0", data=old), group.create_array("1", data=old[::2, ::2])
    for _ in range(2):  # the second result replaces the first
        new = zarr.open_group(denoise("a.zarr"))
    assert dict(new.attrs) == attrs
    assert_denoised(new["0"][...], old)
    assert np.abs(new["1"][...] - new["0"][...].reshape(16, 2, 20, 2).mean(axis=(1, 3))).max() <= 1


def test_a_crop_is_written_in_the_same_type(denoise):
    old = scene(3).astype("u2")
    tifffile.imwrite("s.tif", old, imagej=True, metadata={"axes": "TYX"})
    new = tifffile.imread(denoise("s.tif", "image.crop=[2,4,24,24]"))
    assert_denoised_in_series(new[2], old[:, 2:26, 4:28], 2)


@pytest.mark.parametrize("how", ["solver.tile=48", "limits.pixels=4000"])
def test_a_big_file_is_denoised_in_tiles(cli, how):
    old = scene(size=(80, 96)).astype("u2")
    tifffile.imwrite("big.tif", old, tile=(16, 16))
    code, said = cli("denoise", "big.tif", how, THREADS)
    assert code == 0
    lam = float(re.search(r"in tiles, at λ = ([\d.]+)", said)[1])
    new = tifffile.imread("denoised/big.tif")
    assert new.dtype == old.dtype
    assert np.std(new - tvsolve.decompose(old.astype("f4"), "rof", lam).u) < 0.5
    assert 6 < np.std(new - old.astype(float)) < 9
    code, said = cli("cartoon", "big.tif", "limits.pixels=4000")
    assert (code, "cartoon has no tiles" in said) == (2, True)


def test_deblur_takes_a_measured_psf_and_a_stack_of_one(cli):
    sharp = 200.0 * (np.indices((8, 20, 24)).sum(axis=0) % 24 > 11)
    point = np.zeros((9, 21, 21))
    point[4, 10, 10] = 1e5
    rng = np.random.default_rng(0)
    f = rng.poisson(10 + ndimage.gaussian_filter(sharp, 1.2)).astype("u2")
    tifffile.imwrite("f.tif", f, imagej=True, metadata={"axes": "ZYX"})
    tifffile.imwrite(
        "bead.tif", rng.poisson(100 + ndimage.gaussian_filter(point, 1.2)).astype("u2")
    )
    code, said = cli("deblur", "f.tif", "--psf", "bead.tif")
    assert (code, "a background of" in said, "Subtract" in said) == (0, True, False)
    assert np.std(tifffile.imread("deblurred/f.tif") - sharp) < 0.8 * np.std(f - sharp)


def test_deblur_warns_when_it_leaves_an_image(cli):
    code, said = cli("deblur", "camera:128", "--psf", "gaussian:3")
    assert code == 0
    assert re.search("warning: .*left as it is.*narrower PSF", said)


def test_the_jobs_are_models_of_a_sweep(sweep):
    f = tvsweep.sample("shapes", 48)
    words = ["model=cartoon,denoise,deblur", "degrade=blur_gaussian", "lam.values=[0.5,1]"]
    done = sweep({"f": f}, *words, report=True)
    rows = tvsweep.table(done).query("selected").set_index("model")
    assert (rows.lam == 1).all()
    assert rows.psnr["deblur"] > rows.psnr["denoise"]
    chain = tvsweep.open(done)["chains"][rows.chain["deblur"]]
    given = tvsweep.open(done)["inputs"][chain.attrs["input"]]["f"].values
    direct = tvsolve.deblur(given, chain.attrs["params"]["blur"])
    np.testing.assert_allclose(chain["u"].sel(lam=1), direct.u, atol=1e-5)
    np.testing.assert_allclose(chain["v"].sel(lam=1), direct.v, atol=1e-5)
    assert chain.attrs["recipes"]["1"] == direct.recipe


def test_a_sweep_stores_v_under_an_open_border(sweep):
    f, words = tvsweep.sample("camera", 32), ["model.blur=box:3", "model.border=open"]
    done = sweep({"f": f}, *words, "lam.values=[0.01]")
    (chain,) = tvsweep.open(done)["chains"].values()
    direct = tvsolve.decompose(f, "rof", 0.01, blur="box:3", border="open")
    np.testing.assert_allclose(chain["v"][0], direct.v, atol=1e-4)


@pytest.mark.parametrize("words", [(), (THREADS,)])
@pytest.mark.parametrize("job", [("denoise",), ("deblur", "--psf", "gaussian:0.7")])
def test_one_lambda_serves_each_channel_of_a_time_lapse(cli, job, words):
    clean = ndimage.gaussian_filter(100.0 * np.tri(32, 40), 0.7)
    noise = np.random.default_rng(0).normal(0, 1, (3, 2, 32, 40)) * np.array([[[2]], [[9]]])
    f = (clean + noise).astype("f4")
    tifffile.imwrite("a.tif", f, imagej=True, metadata={"axes": "TCYX"})
    code, said = cli(*job, "a.tif", "--out", "out", *words)
    assert code == 0, said
    page = Path(f"out/tvsweep-{job[0]}.html").read_text()
    assert len(set(re.findall(r"(?:λ from|at λ =) ([\d.]+)", page))) == 2
    if job == ("denoise",):
        errors = (tifffile.imread("out/a.tif") - clean).std(axis=(0, 2, 3))
        assert (errors < 0.6 * np.array([2, 9])).all()


def test_the_kind_of_noise_and_the_angle_of_stripes(cli):
    f = scene(size=(48, 56)).astype("u2")
    f[7, 9] = 60000
    tifffile.imwrite("hot.tif", f)
    assert cli("denoise", "hot.tif", "--noise", "impulse")[0] == 0
    assert np.argwhere(tifffile.imread("denoised/hot.tif") != f).tolist() == [[7, 9]]
    code, said = cli("denoise", "hot.tif", "--noise", "impulse", "solver.tile=16")
    assert (code, "cannot be solved in tiles" in said) == (2, True)
    striped = (scene(size=(48, 56)) + 30 * (np.arange(56) % 3)).astype("f4")
    tifffile.imwrite("lines.tif", striped)
    assert cli("destripe", "lines.tif", "--angle", "90")[0] == 0
    new = tifffile.imread("destriped/lines.tif")
    np.testing.assert_allclose(new, tvsolve.destripe(striped, 90).u, atol=1e-3)
    assert (new - scene(size=(48, 56))).std() < 5

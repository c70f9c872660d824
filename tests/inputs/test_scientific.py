"""Scientific files give their own values, axes, spacing and missing pixels."""

import json
import os
import pickle
import sys
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import rasterio
import scipy.io
import tifffile
import xarray as xr
import zarr
from astropy.io import fits
from PIL import Image

from inputs import files
from inputs.files import CUBE, SPACING, VOLUMES, read, values_of
from tvsweep import ImageWarning, InputError, load, read_image
from tvsweep._io.read import read_matrix

same = np.testing.assert_array_equal
HYPER = np.stack([CUBE, CUBE // 2, CUBE // 3, CUBE // 4, CUBE // 5, CUBE // 6]).reshape(
    3, 2, 5, 8, 12
)


def close(got, expected):
    np.testing.assert_allclose(got, expected, atol=1e-3)


@pytest.mark.parametrize("kind", VOLUMES)
def test_a_volume_in_each_format(kind):
    path = VOLUMES[kind]()
    loaded = pickle.loads(pickle.dumps(load(path)))
    assert loaded.attrs["spacing"] == ({} if "FITS" in kind else SPACING)
    same(
        loaded.isel(z=3, y=slice(7, 0, -3), x=[5, 2]).transpose("y", "x"),
        CUBE[3, 7:0:-3][:, [5, 2]],
    )
    same(loaded.transpose("z", "y", "x"), CUBE)

    images, notes = read(path)
    if kind.split()[0] in ("OME-Zarr", "NIfTI", "NIfTI-2", "DICOM", "MRC"):
        assert (len(images), notes) == (1, "")
    else:
        assert [(i.name[-3:], i.position) for i in images] == [
            (f"[{k}]", {"z": k}) for k in range(5)
        ]
        assert "image.volume=true" in notes
    assert [i.digest for i in read(loaded)[0]] == [i.digest for i in images]

    (volume,), _ = read(path, volume=True)
    assert volume.geometry.axes == "zyx"
    assert volume.geometry.spacing == (None if "FITS" in kind else (2, 0.5, 0.25))
    close(values_of(pickle.loads(pickle.dumps(volume))), CUBE)
    close([values_of(image) for image in read(path, volume=False)[0]], CUBE)
    assert "Roe" not in json.dumps(volume.provenance) + repr(loaded.attrs)


@pytest.mark.parametrize("kind", VOLUMES)
def test_the_limit_holds_for_a_whole_volume(kind):
    path = VOLUMES[kind]()
    with pytest.raises(InputError, match=r"limits\.pixels=480"):
        read(path, volume=True, max_pixels=479)
    with pytest.raises(InputError, match=r"limits\.pixels"):
        load(path, max_pixels=95)


@pytest.mark.parametrize("kept", [0.3, 0.6, 0.97])
@pytest.mark.parametrize("kind", VOLUMES)
def test_a_truncated_file_is_named(kind, kept):
    path = Path(VOLUMES[kind]())
    parts = [p for p in path.rglob("*") if p.is_file() and "half" not in p.parts] or [path]
    victim = max(parts, key=lambda p: (p.name[0] not in ".z", p.stat().st_size))
    size = len(victim.read_bytes().rstrip(b"\0"))  # FITS pads its last block
    os.truncate(victim, int(size * kept))
    with pytest.raises(InputError, match=f"^{path}.*truncated"):
        read(path, volume=True)


@pytest.mark.parametrize("kind", ["OME-Zarr 0.5", "ImageJ", "NIfTI-2", "MRC", "DICOM", "NetCDF 3"])
def test_values_are_read_only_when_they_are_used(kind):
    path = Path(VOLUMES[kind]())
    loaded = load(path)
    path.rename("gone")
    assert loaded.sizes["z"] == 5
    with pytest.raises(InputError, match=str(path)):
        loaded.to_numpy()


def test_a_crop_of_a_huge_array_reads_only_its_chunks():
    huge = zarr.create_array("a.zarr", shape=(10**6, 10**6), chunks=(16, 16), dtype="i2")
    huge[32:40, 64:76] = CUBE[0]
    (image,), _ = read("a.zarr", crop=(32, 64, 8, 12))
    close(values_of(image), CUBE[0])
    with pytest.raises(InputError, match="over the limit"):
        read("a.zarr")


@pytest.mark.parametrize(
    ("write", "order"),
    [
        (lambda: files.imagej(HYPER.swapaxes(1, 2), "TZCYX"), "tzc"),
        (lambda: files.ome_tiff(HYPER, "TCZYX"), "tcz"),
        (lambda: files.ome_zarr(HYPER, "tczyx"), "tcz"),
    ],
)
def test_pages_know_their_place_and_time_points_stay_apart(write, order):
    path = write()
    assert load(path).dims == (*order, "y", "x")
    pages, _ = read(path, volume=False)
    assert [page.name[page.name.index("[") :] for page in pages] == [f"[{k}]" for k in range(30)]
    assert pages[1].position == dict.fromkeys("tcz", 0) | {order[-1]: 1}
    for page in pages[::7]:
        close(values_of(page), HYPER[tuple(page.position[dim] for dim in "tcz")])
    volumes, _ = read(path, volume=True)
    assert [volume.position for volume in volumes] == [
        {"t": t, "c": c} for t, c in np.ndindex(3, 2)
    ]
    joined, _ = read(path, volume=True, channel_axis=order.index("c"))
    assert [(image.geometry.axes, image.position) for image in joined] == [
        ("zyxc", {"t": t}) for t in range(3)
    ]
    close(values_of(joined[2]), np.moveaxis(HYPER[2], 0, -1))


def test_the_time_points_of_a_nifti_file_share_one_scale():
    images, _ = read(files.nifti(HYPER[:, 0]))
    assert [(image.name, image.position) for image in images] == [
        (f"a[{t}]", {"t": t}) for t in range(3)
    ]
    assert len({image.provenance["scale"] for image in images}) == 1
    close([values_of(image) for image in images], HYPER[:, 0])


def test_channel_axis_is_obeyed_or_refused(rgb):
    tifffile.imwrite("pages.tif", CUBE, photometric="minisblack")
    close(values_of(read("pages.tif", channel_axis=0)[0][0]), np.moveaxis(CUBE, 0, -1))
    Image.fromarray(rgb).save("rgb.png")
    Image.fromarray(rgb[..., 0]).save("grey.png")
    assert read("rgb.png", channel_axis=-1)[0] == read("rgb.png")[0]
    for source, axis in [("rgb.png", 0), ("grey.png", -1), (CUBE[0], 0), (CUBE, 3), ("cone:8", 0)]:
        with pytest.raises(InputError, match=f"image.channel_axis={axis} does not fit"):
            read(source, channel_axis=axis)


def test_axes_and_spacing_can_be_given():
    (image,), _ = read(CUBE.T, axes="xyz", spacing=(3, 1, 1))
    assert (image.geometry.axes, image.geometry.spacing) == ("zyx", (3, 1, 1))
    close(values_of(image), CUBE)
    assert image.digest != read(CUBE.T, axes="xyz")[0][0].digest
    assert (
        read(CUBE, volume=True, spacing=(2, 2, 2))[0][0].digest
        == read(CUBE, axes="zyx")[0][0].digest
    )
    assert [page.position for page in read(files.mrc(), axes="tyx")[0]] == [
        {"t": t} for t in range(5)
    ]
    with pytest.raises(InputError, match="one letter for each axis"):
        read(CUBE, axes="yx")
    with pytest.raises(InputError, match=r"\[z,y,x\]"):
        read(CUBE, axes="zyx", spacing=(1, 2))


def test_a_volume_is_cropped_in_its_plane_and_shrunk_along_every_axis():
    (image,), _ = read(files.nifti(CUBE[:4]), crop=(2, 4, 6, 8), shrink=2)
    assert image.geometry.spacing == (4, 1, 0.5)
    close(values_of(image), CUBE[:4, 2:, 4:].reshape(2, 2, 3, 2, 4, 2).mean((1, 3, 5)))


def test_an_imagej_page_with_oblong_pixels_is_the_problem_that_it_was():
    (image,), notes = read(files.imagej(CUBE[0], "YX"))
    assert image.digest == read(CUBE[0])[0][0].digest
    assert "image.spacing=[0.5,0.25]" in notes


def test_a_file_of_several_series():
    with tifffile.TiffWriter("a.ome.tif") as file:
        file.write(CUBE, photometric="minisblack", metadata={"axes": "ZYX"})
        file.write(CUBE[:2, :5], metadata={"axes": "CYX", "Name": "well"})
    with pytest.warns(ImageWarning, match="first of its 2 series"):
        same(load("a.ome.tif"), CUBE)
    same(load("a.ome.tif", 1), CUBE[:2, :5])
    same(load("a.ome.tif", "well"), CUBE[:2, :5])
    assert [page.position for page in read("a.ome.tif")[0][4:]] == [{"z": 4}, {"c": 0}, {"c": 1}]


def test_pages_are_read_though_their_geometry_cannot_be():
    tags = [(42113, "s", 0, "0", True), (42112, "s", 0, "<GDALMetadata><Item", True)]
    tifffile.imwrite("a.tif", CUBE[0], extratags=tags)
    (image,), notes = read("a.tif")
    close(values_of(image), CUBE[0])
    assert "spacing cannot be read" in notes


def several_arrays(path):
    arrays = {"a": CUBE[0], "b": CUBE[1]}
    if path.endswith("mat"):
        scipy.io.savemat(path, arrays)
    elif path.endswith("h5"):
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        data = xr.Dataset({name: (("y", "x"), values) for name, values in arrays.items()})
        data.to_netcdf(path) if path.endswith("nc") else data.to_zarr(path, consolidated=False)


@pytest.mark.parametrize("path", ["a.h5", "a.nc", "a.zarr", "a.mat"])
def test_one_of_several_arrays_is_named(path):
    several_arrays(path)
    same(load(path, "b"), CUBE[1])
    with pytest.raises(InputError, match=r"(?s)several images.*image\.variable"):
        read(path)
    with pytest.raises(InputError, match="no array named c"):
        read(path, variable="c")


def test_fits_scales_blanks_and_extensions():
    stored = fits.ImageHDU(CUBE[0], name="SCI")
    stored.header.update(BSCALE=0.5, BZERO=7, BLANK=int(CUBE[0, 2, 3]))
    fits.HDUList(
        [fits.PrimaryHDU(), stored, fits.ImageHDU(CUBE[1].astype("u2"), name="ERR")]
    ).writeto("a.fits.gz")
    with pytest.warns(ImageWarning, match="ERR"):
        same(load("a.fits.gz"), np.where(CUBE[0] == CUBE[0, 2, 3], np.nan, CUBE[0] / 2 + 7))
    same(load("a.fits.gz", "err"), CUBE[1])
    fits.writeto("radio.fits", CUBE[None, :1])
    assert load("radio.fits").dims == ("y", "x")


def test_nifti_slope_and_colours(rgb):
    image = nibabel.Nifti1Image(CUBE.T, np.eye(4))
    image.header.set_slope_inter(0.5, -3)
    image.to_filename("a.nii")
    same(load("a.nii"), nibabel.load("a.nii").get_fdata())
    packed = rgb.view([(name, "u1") for name in "RGB"])
    nibabel.Nifti1Image(packed, np.eye(4)).to_filename("b.nii")
    same(load("b.nii").transpose("x", "y", "c"), rgb)


def test_a_map_whose_axes_are_in_another_order():
    with mrcfile.open(files.mrc(), "r+") as file:
        file.header.mapc, file.header.mapr, file.header.maps = 3, 1, 2
    assert load("a.mrc").dims == ("y", "x", "z")
    assert load("a.mrc").attrs["spacing"] == SPACING
    assert load(files.mrc(path="particles.mrcs")).dims == ("t", "y", "x")


def test_netcdf_packing_and_names():
    stored = CUBE.copy()
    stored[1, 2, 3], stored[0, 0, 0] = -1, 9000
    packing = {"scale_factor": 0.5, "add_offset": 10.0, "valid_max": np.int16(5000)}
    loaded = load(files.netcdf(stored, ("time", "lat", "lon"), **packing))
    assert loaded.dims == ("t", "y", "x")
    same(loaded, np.where(stored == CUBE, CUBE / 2 + 10, np.nan))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("packing", [{"dtype": "i2", "scale_factor": 0.5}, {"dtype": "f4"}])
def test_zarr_as_xarray_writes_it(version, packing):
    values = np.where(CUBE > 2800, np.nan, CUBE / 2)
    data = xr.Dataset(
        {"a": (("time", "y", "x"), values)}, {"y": np.arange(8) * 3.0, "x": np.arange(12.0)}
    )
    encoding = {"a": packing | {"_FillValue": -9}}
    data.to_zarr("a.zarr", zarr_format=version, consolidated=False, encoding=encoding)
    loaded = load("a.zarr")
    assert (loaded.dims, loaded.attrs["spacing"]) == (("t", "y", "x"), {"y": 3, "x": 1})
    same(loaded, values)


def test_a_zarr_array_is_never_unpickled():
    zarr.create_array("a.zarr", data=CUBE[0], zarr_format=2)
    described = json.loads(Path("a.zarr/.zarray").read_text()) | {"compressor": {"id": "pickle"}}
    Path("a.zarr/.zarray").write_text(json.dumps(described))
    Path("a.zarr/0.0").write_bytes(pickle.dumps(CUBE[0]))
    with pytest.raises(InputError, match="pickle"):
        read("a.zarr")


@pytest.mark.parametrize(
    ("dtype", "mark"), [("i2", -32768), ("f4", -3.4e38), ("f8", np.nan), ("u2", None)]
)
def test_a_rasters_missing_pixels(dtype, mark):
    values, hole = CUBE[0].astype(dtype), CUBE[0] > 2500
    values[hole] = mark or 0
    with rasterio.open(files.geotiff(values, nodata=mark), "r+") as file:
        file.scales, file.offsets = [0.1], [5]
        if mark is None:
            file.write_mask(~hole)
        file.build_overviews([2])
    close(load("a.tif"), np.where(hole, np.nan, CUBE[0] / 10 + 5))
    (image,), notes = read("a.tif", scale="auto")
    assert f"{hole.sum()} missing pixels" in notes
    assert image.missing == hole.sum()
    close(values_of(image), np.where(hole, np.nan, CUBE[0]))


@pytest.mark.parametrize("interleave", ["band", "pixel"])
def test_a_rasters_bands_are_channels_and_a_pixel_is_missing_in_all(interleave):
    values = CUBE.copy()
    values[3, 1, 2] = -1
    (image,), _ = read(files.geotiff(values, nodata=-1, interleave=interleave))
    assert (image.geometry.axes, image.missing) == ("yxc", 1)
    assert np.isnan(image.load().pixels[1, 2]).all()
    same(load("a.tif").transpose("c", "y", "x"), np.where(values < 0, np.nan, values))


def test_masked_arrays_and_nan_are_missing_pixels():
    masked = np.ma.masked_greater(CUBE[0], 2500)
    as_nan = (masked / np.float32(32767)).astype("f4").filled(np.nan)
    (first, second), notes = read([masked, as_nan])
    assert first.digest == second.digest
    assert f"{masked.mask.sum()} missing pixels" in notes
    np.save("a.npy", as_nan)
    with pytest.warns(ImageWarning, match="missing"):
        same(read_image("a.npy"), as_nan)


def test_shrinking_averages_the_known_pixels():
    values = np.array([[1, np.nan, np.nan, np.nan], [0, 0.5, np.nan, np.nan]])
    (image,), _ = read(values, shrink=2)
    same(image.load().pixels, [[0.5, np.nan]])


def test_an_empty_page_is_passed_over_but_an_empty_image_is_refused():
    values = CUBE / 3000
    values[0] = np.nan
    images, notes = read(values, page_axis=0)
    assert [image.name for image in images] == [f"array[{k}]" for k in range(1, 5)]
    assert "array[0]: passed over" in notes
    with pytest.raises(InputError, match="every pixel is missing"):
        read(values * np.nan, page_axis=0)


def test_a_data_array_is_read_by_the_names_of_its_axes(rgb):
    (volume,), _ = read(xr.DataArray(CUBE.T, dims=("x", "y", "z"), attrs={"spacing": SPACING}))
    assert volume.geometry.spacing == (2, 0.5, 0.25)
    close(values_of(volume), CUBE)
    frames, _ = read(xr.DataArray(CUBE, dims=("time", "lat", "lon")))
    assert [frame.position for frame in frames] == [{"t": t} for t in range(5)]
    bands = xr.DataArray(np.moveaxis(rgb, -1, 0), dims=("band", "y", "x"))
    alike = [bands, xr.DataArray(rgb), xr.DataArray(rgb, dims=("x", "y", "c")), rgb]
    assert len({image.digest for image in read(alike)[0]}) == 1
    (thinned,), _ = read(load(files.nifti()).isel(z=slice(None, None, 2)))
    assert (thinned.name, thinned.geometry.spacing) == ("a", (4, 0.5, 0.25))


def test_load_gives_a_pictures_own_values(rgb):
    Image.fromarray(rgb).save("a.png")
    assert (load("a.png").dims, load("a.png").dtype) == (("y", "x", "c"), np.uint8)
    same(load("a.png"), rgb)


def test_a_tensor_that_requires_gradients_is_detached(rgb):
    class Tensor:
        requires_grad = True

        def __array__(self, *_, **__):
            raise RuntimeError("Can't call numpy() on Tensor that requires grad.")

        def detach(self):
            return rgb

    assert read(Tensor())[0] == read(rgb)[0]


def test_a_missing_library_is_named_with_its_remedy(monkeypatch, rgb):
    Path("in").mkdir()
    files.nifti(path="in/head.nii")
    monkeypatch.setitem(sys.modules, "nibabel", None)
    monkeypatch.delitem(sys.modules, "tvsweep._io.formats.nifti", raising=False)
    for source in ("in/head.nii", "in"):
        with pytest.raises(InputError, match=r"(?s)head\.nii.*nibabel.*tvsweep\[formats\]"):
            read(source)
    Image.fromarray(rgb).save("in/photo.png")
    images, notes = read("in")
    assert [image.name for image in images] == ["photo"]
    assert "tvsweep[formats]" in notes


def test_a_folder_of_scientific_files():
    Path("in").mkdir()
    files.nifti(path="in/head.nii.gz"), files.ome_zarr(path="in/cell.zarr")
    files.dicom_series(path="in/scans/1.2.3")
    Path("in/linker.map").write_text("no image")
    assert [image.name for image in read("in")[0]] == ["cell", "head"]
    assert [image.name for image in read("in/**")[0]] == ["cell", "head", "1.2.3"]


def test_a_kernel_may_be_a_stack():
    np.save("a.npy", CUBE[:, :3, :3])
    same(read_matrix(Path("a.npy"), 1000), CUBE[:, :3, :3])
    for path in (files.nifti(), files.imagej()):
        same(read_matrix(Path(path), 1000), CUBE)

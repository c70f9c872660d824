"""A result written like its input opens in the same place, by the format's own library."""

import json
from dataclasses import replace
from pathlib import Path

import imagecodecs
import mrcfile
import netCDF4
import nibabel
import numpy as np
import pytest
import rasterio
import scipy.io
import tifffile
import xarray as xr
import zarr
from astropy.io import fits
from astropy.wcs import WCS

from inputs import files
from inputs.files import AFFINE, CUBE, GROUND, SPACING, VOLUMES, read
from tvsweep import load
from tvsweep._io.write import write_like

# A crop and a shrink, and where the centre of the new pixel (y, x) = (1, 2) lies in the old ones.
CUT, CENTRE = {"crop": (2, 4, 6, 8), "shrink": 2}, (4.5, 8.5)


def close(got, expected):
    np.testing.assert_allclose(got, expected, rtol=1e-6, atol=1e-3)


def rewritten(source, page=0, signed=False, **options):
    image = read(source, **options)[0][page]
    stored = json.loads(json.dumps(image.provenance, allow_nan=False))
    return write_like(Path("out.1"), replace(image.load(), provenance=stored), signed=signed)


@pytest.mark.parametrize("kind", VOLUMES)
def test_a_volume_comes_back(kind):
    given = load(path := VOLUMES[kind]())
    written = rewritten(path, volume=True)
    again = load(written)
    assert again.attrs["format"] == ("ImageJ TIFF" if kind == "DICOM" else given.attrs["format"])
    assert (again.dims, again.dtype.kind) == (given.dims, "f")
    assert again.attrs["spacing"] == given.attrs["spacing"]
    assert again.attrs.get("unit") == given.attrs.get("unit")
    close(again, given)
    assert not any(b"Roe" in p.read_bytes() for p in [written, *written.rglob("*")] if p.is_file())
    close(load(rewritten(path, page=3, volume=False)).transpose("y", "x"), CUBE[3])


def test_texture_has_the_scale_but_not_the_offset():
    (image,), _ = read(files.nifti())
    close(load(rewritten("a.nii.gz", signed=True)).T, CUBE - image.provenance["offset"])


def test_nifti_keeps_its_place():
    again = nibabel.load(rewritten(files.nifti(), page=3, volume=False, **CUT))
    assert again.get_filename().endswith(".nii.gz")
    for matrix in (again.get_sform(), again.get_qform()):
        close(matrix @ [2, 1, 0, 1], AFFINE @ [*CENTRE[::-1], 3, 1])
    close(again.get_fdata()[2, 1, 0], CUBE[3, 4:6, 8:10].mean())


@pytest.mark.parametrize("point", [False, True])
@pytest.mark.parametrize("transform", [GROUND, GROUND @ rasterio.Affine.rotation(20)])
def test_a_raster_keeps_its_place_and_its_values(transform, point):
    values = CUBE[:2].copy()
    values[:, 2:4, 4:6] = -1
    with rasterio.open(files.geotiff(values, transform=transform, nodata=-1), "r+") as file:
        file.scales, file.offsets = [0.1, 2], [5, 0]
        file.update_tags(AREA_OR_POINT="Point" if point else "Area")
    with rasterio.open("a.tif") as given, rasterio.open(rewritten("a.tif", **CUT)) as again:
        assert again.crs == given.crs
        np.testing.assert_allclose(again.xy(1, 2), given.xy(*CENTRE), rtol=0, atol=1e-6)
        bands = again.read(masked=True)
    close(bands[:, 1, 2], CUBE[:2, 4:6, 8:10].mean((1, 2)) * [0.1, 2] + [5, 0])
    assert bands.mask.sum() == bands.mask[:, 0, 0].sum() == 2


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": -0.01, "CDELT2": 0.02, "CROTA2": 30.0},
        {"CDELT1": -0.01, "CDELT2": 0.02, "PC1_2": 0.3},
        {"CD1_1": -0.01, "CD1_2": 0.003, "CD2_1": 0.002, "CD2_2": 0.01, "A_ORDER": 2, "B_ORDER": 2}
        | {"A_2_0": 0.01, "B_1_1": 0.02, "CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"},
    ],
)
def test_fits_keeps_its_place_on_the_sky(cards):
    given = WCS(fits.getheader(files.fits_file(CUBE[0], **cards), 1))
    again = WCS(fits.getheader(rewritten("a.fits", **CUT)))
    np.testing.assert_allclose(
        again.all_pix2world(2, 1, 0), given.all_pix2world(*CENTRE[::-1], 0), 1e-10
    )


def test_a_map_keeps_its_place():
    with mrcfile.open(rewritten(files.mrc(CUBE[:4]), **CUT)) as again:
        origin, voxel = np.array(again.header.origin.item()), np.array(again.voxel_size.item())
    close(origin + voxel * [2, 1, 0], [10 + 8.5 * 0.25, 20 + 4.5 * 0.5, 30 + 0.5 * 2])
    assert mrcfile.validate("out.1.mrc")


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_keeps_its_place(version):
    written = rewritten(files.ome_zarr(version=version), page=3, volume=False, **CUT)
    attrs = zarr.open_group(written).attrs
    image = (attrs["ome"] if version == "0.5" else attrs)["multiscales"][0]
    scale, shift = (
        move[move["type"]] for move in image["datasets"][0]["coordinateTransformations"]
    )
    close(np.multiply(scale, [0, 1, 2]) + shift, np.multiply([3, *CENTRE], list(SPACING.values())))


def test_netcdf_keeps_its_coordinates_and_projection():
    with netCDF4.Dataset(
        files.netcdf(CUBE[0], ("y", "x"), units="K", grid_mapping="p"), "a"
    ) as file:
        file.createVariable("p", "i4").setncatts({"grid_mapping_name": "mercator", "a": 6.4e6})
    with xr.open_dataset(rewritten("a.nc", **CUT)) as again:
        close([again.y[1], again.x[2]], [100 + 4.5 * 0.5, 100 + 8.5 * 0.25])
        assert again.height.units == "K"
        assert again[again.height.grid_mapping].attrs == {
            "grid_mapping_name": "mercator",
            "a": 6.4e6,
        }


@pytest.mark.parametrize("version", [2, 3])
def test_plain_zarr_comes_back(version):
    zarr.create_array("a.zarr", data=CUBE, zarr_format=version)
    close(zarr.open_array(rewritten("a.zarr", page=2))[:], CUBE[2])
    data = xr.Dataset({"a": (("y", "x"), CUBE[0] / 1)}, {"x": np.arange(12.0)})
    data.to_zarr("b.zarr", zarr_format=version, consolidated=False)
    xr.testing.assert_allclose(xr.open_zarr(rewritten("b.zarr"), consolidated=False), data)


def test_arrays_keep_their_axes_and_their_precision(rgb):
    planes = 1e6 + np.moveaxis(rgb, -1, 0) / 1e3
    np.save("a.npy", planes)
    np.testing.assert_allclose(
        np.load(rewritten("a.npy", channel_axis=0)), planes, rtol=0, atol=1e-7
    )
    scipy.io.savemat("a.mat", {"photo": rgb})
    close(scipy.io.loadmat(rewritten("a.mat"))["photo"], rgb)


def test_what_cannot_hold_floats_becomes_a_tiff(rgb):
    tifffile.imwrite("a.tif", rgb)
    imagecodecs.imwrite("a.png", rgb)
    for source in ("a.tif", "a.png", rgb):
        close(tifffile.imread(rewritten(source)), rgb)
    close(tifffile.imread(rewritten(load(files.nifti()))), CUBE)

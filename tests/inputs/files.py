"""Small scientific files, each written by its format's own library."""

from pathlib import Path

import h5py
import mrcfile
import netCDF4
import nibabel
import numpy as np
import pydicom
import rasterio
import tifffile
import zarr
from astropy.io import fits
from pydicom import uid

from tvsweep._config.keys import Context
from tvsweep._config.sources import expand, parse_sources
from tvsweep._io.prepare import Options
from tvsweep._planning.catalogue import read_images

# z, y, x. No two rows, columns or slices are alike, so any flip or swap shows.
CUBE = np.random.default_rng(0).integers(100, 3000, (5, 8, 12)).astype(np.int16)
SPACING = {"z": 2.0, "y": 0.5, "x": 0.25}
AFFINE = np.array([[0, -0.5, 0, 30], [0.25, 0, 0, -20], [0, 0, 2, 7], [0, 0, 0, 1]])
GROUND = rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)
PERSON = "Roe^Jane"


def read(given, references=None, max_pixels=10**6, **options):
    """The images that a sweep would solve, and its warnings."""
    warnings = []
    sources, clean = (expand(parse_sources(x, Context()), warnings) for x in (given, references))
    wanted = [
        (source, Options(**options | {key: value for key, (value,) in source.settings.items()}))
        for source in sources
    ]
    found = read_images(wanted, max_pixels, warnings, clean)
    return [image for images in found for image in images], " ".join(warnings)


def values_of(image):
    """An image's pixels, in the units of its file."""
    return (
        image.load().pixels.astype(float) * image.provenance["scale"] + image.provenance["offset"]
    )


def imagej(values=CUBE, axes="ZYX", path="a.tif", **options):
    info = {"axes": axes, "spacing": 2.0, "unit": "um", "Info": PERSON}
    tifffile.imwrite(path, values, imagej=True, resolution=(4, 2), metadata=info, **options)
    return path


def ome_tiff(values=CUBE, axes="ZYX", path="a.ome.tif"):
    sizes = {f"PhysicalSize{dim.upper()}": side for dim, side in SPACING.items()}
    info = sizes | {"PhysicalSizeZ": 2000, "PhysicalSizeZUnit": "nm", "Description": PERSON}
    tifffile.imwrite(path, values, photometric="minisblack", metadata=info | {"axes": axes})
    return path


def ome_zarr(values=CUBE, axes="zyx", version="0.4", path="a.ome.zarr"):
    kinds = {"t": {"type": "time"}, "c": {"type": "channel"}}
    scale = [SPACING.get(dim, 1) for dim in axes]
    levels = [
        {"path": name, "coordinateTransformations": [{"type": "scale", "scale": scale}]}
        for name in ("full", "half")
    ]
    space = {"type": "space", "unit": "micrometer"}
    image = {"axes": [{"name": dim} | kinds.get(dim, space) for dim in axes], "datasets": levels}
    attrs = {"multiscales": [image | {"version": version, "name": PERSON}]}
    old = version == "0.4"
    group = zarr.create_group(path, zarr_format=2 if old else 3)
    group.attrs.update(attrs if old else {"ome": attrs | {"version": version}})
    group.create_array("full", data=values, chunks=(1,) * (values.ndim - 2) + (8, 6))
    group.create_array("half", data=values[..., ::2, ::2])
    return path


def nifti(values=CUBE, path="a.nii.gz", kind=nibabel.Nifti1Image):
    image = kind(values.T, AFFINE)
    image.set_qform(AFFINE, 1)
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = PERSON
    image.to_filename(path)
    return path


def mrc(values=CUBE, path="a.mrc", **options):
    with mrcfile.new(path, values, **options) as file:
        file.voxel_size = (0.25, 0.5, 2)
        file.header.origin = (10, 20, 30)
        file.add_label(PERSON)
    return path


def fits_file(values=CUBE, path="a.fits", unit=fits.ImageHDU, **cards):
    sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 250.0, "CRVAL2": 36.0}
    sky |= {"CRPIX1": 4.0, "CRPIX2": 3.0, "OBSERVER": PERSON}
    header = fits.Header(sky | (cards or {"CDELT1": -0.01, "CDELT2": 0.01}))
    fits.HDUList([fits.PrimaryHDU(), unit(values, header, name="SCI")]).writeto(path)
    return path


def hdf5(values=CUBE, path="a.h5"):
    with h5py.File(path, "w") as file:
        file["exposure"] = [0.1, 0.2]
        data = file.create_dataset("scan/raw", data=values, compression="gzip")
        data.attrs.update(element_size_um=[2, 0.5, 0.25], operator=PERSON)
    return path


def netcdf(values=CUBE, dims=("z", "y", "x"), path="a.nc", form="NETCDF4", **attrs):
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.author = PERSON
        for dim, size in zip(dims, values.shape, strict=True):
            file.createDimension(dim, size)
            along = file.createVariable(dim, "f8", (dim,))
            along[:], along.units = 100 + SPACING.get(dim, 1) * np.arange(size), "m"
        data = file.createVariable("height", values.dtype, dims, fill_value=-1)
        data[:] = values
        data.setncatts(attrs | {"comment": PERSON})
    return path


def geotiff(values, path="a.tif", transform=GROUND, **options):
    bands = values.reshape(-1, *values.shape[-2:])
    count, height, width = bands.shape
    sizes = {"count": count, "height": height, "width": width, "dtype": values.dtype}
    with rasterio.open(
        path, "w", crs="EPSG:32633", transform=transform, **sizes, **options
    ) as file:
        file.write(bands)
        file.update_tags(author=PERSON)
    return path


def dicom_image(values, **tags):
    """The header and pixels of a CT slice, or of several frames."""
    header = pydicom.Dataset()
    header.SOPClassUID, header.PatientName, header.PatientID = uid.CTImageStorage, PERSON, PERSON
    header.SeriesInstanceUID, header.SeriesNumber, header.PixelSpacing = "1.2.3", 3, [0.5, 0.25]
    header.set_pixel_data(values, tags.pop("colours", "MONOCHROME2"), 8 * values.itemsize)
    header.update(tags)
    return header


def dicom(values, path="a.dcm", **tags):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    dicom_image(values, **tags).save_as(path, enforce_file_format=True)
    return path


def dicom_series(values=CUBE, path="ct", prefix="IM", depths=None, **tags):
    """Sagittal slices, whose names and numbers are in another order than their places."""
    for number, plane in enumerate(values):
        name = (3 * number + 1) % 7
        place = [-2.0 * number if depths is None else -depths[number], 5, 5]
        geometry = {"ImagePositionPatient": place, "ImageOrientationPatient": [0, 1, 0, 0, 0, -1]}
        dicom(plane, f"{path}/{prefix}{name}", **{"InstanceNumber": name} | geometry | tags)
    return path


VOLUMES = {
    "ImageJ": imagej,
    "ImageJ in one block": lambda: imagej(truncate=True),
    "OME-TIFF": ome_tiff,
    "OME-Zarr 0.4": ome_zarr,
    "OME-Zarr 0.5": lambda: ome_zarr(version="0.5"),
    "NIfTI": nifti,
    "NIfTI-2": lambda: nifti(path="a.nii", kind=nibabel.Nifti2Image),
    "DICOM": dicom_series,
    "MRC": mrc,
    "MRC in gzip": lambda: mrc(path="a.map.gz", compression="gzip"),
    "FITS": fits_file,
    "FITS in tiles": lambda: fits_file(unit=fits.CompImageHDU),
    "HDF5": hdf5,
    "NetCDF 4": netcdf,
    "NetCDF 3": lambda: netcdf(form="NETCDF3_CLASSIC"),
}

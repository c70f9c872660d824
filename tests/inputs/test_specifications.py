"""Files are read and written as their specifications have them, by each format's own library."""

import sys
import uuid
from pathlib import Path
from xml.etree import ElementTree

import h5py
import mrcfile
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import rasterio
import scipy.io
import tifffile
import xarray as xr
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from rasterio.enums import ColorInterp
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer

from inputs import files
from inputs.files import AFFINE, CUBE, read, values_of
from tvsweep import InputError, load
from tvsweep._io.prepare import Options
from tvsweep._io.read import Reader, read_matrix
from tvsweep._io.write import rewrite, write_like, write_pages_like

pytestmark = pytest.mark.filterwarnings("ignore")

BANDS = np.random.default_rng(0).integers(1, 200, (5, 40, 48))
TILES = {"tiled": True, "blockxsize": 16, "blockysize": 16}
CUT, CENTRE = {"crop": (2, 4, 6, 8), "shrink": 2}, (4.5, 8.5)  # of the new pixel (y, x) = (1, 2)


def like(source, **options):
    return write_like(Path("out"), read(source, **options)[0][0].load(), signed=False)


def job(source):
    return rewrite(Path(source), read(source)[0], Path("job", source), Path("job/a.tif"))


def assert_read_as_by_gdal(path, bands=None):
    with rasterio.open(path) as file:
        expected = file.read(bands, masked=True).astype(float).filled(np.nan)
    assert np.isnan(expected).any()
    given = load(path)
    np.testing.assert_array_equal(given.transpose(..., "y", "x"), expected.squeeze())
    for source in (path, job(path)):
        reader = Reader(Path(source), Options(scale=1), 10**6, by_region=True)
        part = np.atleast_3d(reader.image(reader.raw(0)).pixels[slice(3, 40), slice(2, 30)])
        np.testing.assert_array_equal(np.isnan(part[..., 0]), np.isnan(expected).any(0)[3:, 2:30])


@pytest.mark.parametrize("compress", ["lerc", "lerc_deflate", "lerc_zstd"])
@pytest.mark.parametrize(
    ("count", "options"), [(1, {}), (1, TILES), (3, TILES), (3, {"interleave": "band"})]
)
@pytest.mark.parametrize("shared", [True, False])
def test_lerc_keeps_its_holes(compress, count, options, shared):
    values = BANDS[:count].astype("f4")
    values[: count if shared else 1, :18, 5:35] = np.nan
    assert_read_as_by_gdal(files.geotiff(values, nodata=np.nan, compress=compress, **options))


@pytest.mark.parametrize("options", [TILES, {"blockysize": 16}, TILES | {"compress": "lzw"}])
@pytest.mark.parametrize(("dtype", "mark"), [("f4", -3.4e38), ("i2", 32767), ("f8", np.nan)])
def test_absent_tiles_are_missing(dtype, mark, options):
    values = BANDS[0].astype(dtype)
    values[16:32] = mark
    path = files.geotiff(values, nodata=mark, sparse_ok=True, **options)
    with tifffile.TiffFile(path) as file:
        assert 0 in file.pages.first.databytecounts
    assert_read_as_by_gdal(path)


@pytest.mark.parametrize(("count", "compress"), [(2, "none"), (4, "none"), (4, "lerc")])
def test_a_transparent_pixel_of_a_raster_is_missing(count, compress):
    values = BANDS[:count].astype("u1")
    values[-1] = 255 * (values[-1] > 30)
    path = files.geotiff(values, alpha="yes", compress=compress)
    assert_read_as_by_gdal(path, list(range(1, count)))


@pytest.mark.parametrize("alpha", [False, True])
def test_further_bands_keep_their_values_and_scales(alpha):
    with rasterio.open(files.geotiff(BANDS.astype("u2"), photometric="RGB"), "r+") as file:
        file.scales = (1, 2, 3, 10, 4)
        if alpha:
            file.colorinterp = [*file.colorinterp[:3], ColorInterp.alpha, ColorInterp.undefined]
    expected = (BANDS.T * [1, 2, 3, 10, 4]).T[[0, 1, 2, 4] if alpha else slice(None)]
    np.testing.assert_array_equal(load("a.tif").transpose("c", "y", "x"), expected)
    with rasterio.open(like("a.tif")) as file:
        np.testing.assert_allclose(file.read(), expected, rtol=1e-5)
    with rasterio.open(job("a.tif")) as file:
        np.testing.assert_array_equal(file.read(), BANDS)
    with rasterio.open(
        write_pages_like(Path("b"), read("a.tif", page_axis=-1)[0], signed=False)
    ) as file:
        np.testing.assert_allclose(file.read(), expected, rtol=1e-5)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "u2", "_FillValue": 0},
        {"dtype": "f4", "_FillValue": 0},
        {"dtype": "i1", "_FillValue": -1, "_Unsigned": "true", "scale_factor": 1.0},
        {"dtype": "i1", "_FillValue": 0, "_Unsigned": "true", "add_offset": -7.0},
    ],
)
def test_zarr_is_decoded_as_by_xarray(version, encoding):
    holed = np.where(BANDS[0] < 20, np.nan, BANDS[0])
    data = xr.Dataset({"a": (("y", "x"), holed)}, {"y": np.arange(40), "x": np.arange(48)})
    data["a"].encoding = dict(encoding)
    data.to_zarr("a.zarr", zarr_format=version)
    np.testing.assert_array_equal(load("a.zarr"), holed)
    assert load("a.zarr").attrs["spacing"] == {"y": 1, "x": 1}
    np.testing.assert_allclose(xr.open_zarr(job("a.zarr"))["a"], holed, 1e-6)  # solved in float32


def test_zero_is_a_value_where_nothing_calls_it_missing():
    xr.Dataset({"a": (("y", "x"), BANDS[0] % 2)}).to_zarr("a.zarr", zarr_format=2)
    np.testing.assert_array_equal(load("a.zarr"), BANDS[0] % 2)
    level = zarr.open_array(f"{files.ome_zarr(CUBE % 2)}/full")
    level.attrs["_ARRAY_DIMENSIONS"] = list("zyx")
    np.testing.assert_array_equal(load("a.ome.zarr", "full"), CUBE % 2)


@pytest.mark.parametrize("tags", [[], [(50706, "B", 4, (1, 4, 0, 0), True)]])
def test_a_preview_is_refused(refused, tags):
    with tifffile.TiffWriter("a.dng") as file:
        file.write(np.ones((5, 6, 3), "u1"), subfiletype=1, subifds=1, extratags=tags)
        file.write(BANDS[0].astype("u2"), photometric="cfa")
    assert "only a preview" in refused("decompose", "a.dng")


def test_missing_planes_are_named():
    header = tifffile.OmeXml()
    header.addimage("i2", (6, 8, 12), (6, 1, 1, 8, 12, 1), axes="ZYX")
    options = {"photometric": "minisblack", "metadata": None, "description": header.tostring()}
    tifffile.imwrite("a.ome.tif", CUBE[:4], **options)
    pages, notes = read("a.ome.tif")
    assert len(pages) == 4 and "4 of its 6 stated planes" in notes
    with pytest.raises(InputError, match="4 of its 6"):
        load("a.ome.tif")


def ome_files(images, header_in=None):
    """Two files of two planes. Each image is a list of the files that hold its channels."""
    ids = [f"urn:uuid:{uuid.UUID(int=k)}" for k in (1, 2, 3)]
    ome = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
    header = "".join(
        f'<Image ID="Image:{k}"><Pixels ID="Pixels:{k}" DimensionOrder="XYZCT" Type="int16" '
        f'SizeX="12" SizeY="8" SizeZ="2" SizeC="{len(own)}" SizeT="1">'
        + "".join(
            f'<TiffData FirstC="{c}" FirstZ="{z}" IFD="{z}" PlaneCount="1">'
            f'<UUID FileName="c{own[c]}.ome.tif">{ids[own[c]]}</UUID></TiffData>'
            for c, z in np.ndindex(len(own), 2)
        )
        + "</Pixels></Image>"
        for k, own in enumerate(images)
    )
    Path("d").mkdir()
    Path("d/a.companion.ome").write_text(f'{ome}UUID="{ids[2]}">{header}</OME>')
    values = CUBE[:4].reshape(2, 2, 8, 12)
    for k, name in enumerate(["c0.ome.tif", "c1.ome.tif"]):
        link = f'<BinaryOnly MetadataFile="{header_in}" UUID="{ids[2]}"/>'
        xml = f'{ome}UUID="{ids[k]}">{header if header_in in (None, name) else link}</OME>'
        tifffile.imwrite(f"d/{name}", values[k], metadata=None, description=xml)
    return values


@pytest.mark.parametrize("header_in", [None, "c0.ome.tif", "a.companion.ome"])
def test_each_file_of_a_plate_gives_its_own_image(header_in):
    values = ome_files([[0], [1]], header_in)
    np.testing.assert_array_equal(load("d/c1.ome.tif"), values[1])
    for volume in (False, True):
        found = [values_of(page) for page in read("d", volume=volume)[0]]
        np.testing.assert_allclose(np.reshape(found, values.shape), values, atol=0.01)


@pytest.mark.parametrize("header_in", [None, "c0.ome.tif", "a.companion.ome"])
def test_a_data_set_over_several_files_is_one_image(header_in):
    values = ome_files([[0, 1]], header_in)
    for given in ("d", "d/c1.ome.tif"):
        for volume in (False, True):
            found = [values_of(page) for page in read(given, volume=volume)[0]]
            np.testing.assert_allclose(np.reshape(found, values.shape), values, atol=0.01)
    np.testing.assert_array_equal(tifffile.imread(job("d/c1.ome.tif")), values)
    Path("d/c0.ome.tif").unlink()
    lacking = "in another file" if header_in == "c0.ome.tif" else "2 of its 4 stated planes"
    assert lacking in read("d")[1]


@pytest.mark.parametrize(("unit", "z_unit", "ratio"), [("pm", "nm", 1e3), ("in", "ft", 12)])
def test_any_unit_of_length_is_converted_and_kept(unit, z_unit, ratio):
    info = {f"PhysicalSize{dim}": 2 for dim in "ZYX"} | {"PhysicalSizeZUnit": z_unit}
    info |= {"PhysicalSizeYUnit": unit, "PhysicalSizeXUnit": unit, "axes": "ZYX"}
    tifffile.imwrite("a.ome.tif", CUBE, metadata=info)
    xml = tifffile.tiffcomment(like("a.ome.tif", volume=True))
    pixels = ElementTree.fromstring(xml).find(".//{*}Pixels").attrib
    assert {pixels[f"PhysicalSize{dim}Unit"] for dim in "ZYX"} == {unit}
    assert float(pixels["PhysicalSizeZ"]) == 2 * ratio


def test_a_display_table_of_sixteen_bits_is_no_palette():
    Path("d").mkdir()
    table = [(320, "H", 768, [0] * 256 + list(range(0, 65536, 257)) + [0] * 256, True)]
    tifffile.imwrite("d/a.lsm", CUBE[0].astype("u2"), metadata=None, extratags=table)
    with tifffile.TiffFile("d/a.lsm", mode="r+b") as file:
        file.pages[0].tags["PhotometricInterpretation"].overwrite(3)
    Path("d/b.oib").write_bytes(bytes(100)), Path("d/notes.txt").write_text("Tuesday")
    (page,), notes = read("d")
    np.testing.assert_allclose(values_of(page), CUBE[0], atol=0.01)
    assert "b.oib" in notes and "notes.txt" not in notes
    np.testing.assert_array_equal(tifffile.imread(job("d/a.lsm")), CUBE[0])


def test_space_group_zero_means_separate_pictures():
    with mrcfile.open(files.mrc(), "r+") as file:
        file.set_image_stack()
    pages, notes = read("a.mrc")
    assert [page.position for page in pages] == [{"t": k} for k in range(5)] and "group" in notes
    with mrcfile.open(write_pages_like(Path("b"), pages, signed=False)) as file:
        assert file.is_image_stack() and file.voxel_size.x == 0.25
    assert read("a.mrc", volume=True)[0][0].geometry.shape == CUBE.shape


def test_a_tilted_gantry():
    facing = [1, 0, 0, 0, np.cos(0.4).round(6), -np.sin(0.4).round(6)]
    for k, plane in enumerate(CUBE):
        place = {"ImagePositionPatient": [0, 0, 3 * k], "ImageOrientationPatient": facing}
        files.dicom(plane, f"ct/{k}", **place)
    (volume,), notes = read("ct")
    assert volume.geometry.spacing == (3, 0.5, 0.25) and "22.9°" in notes


def enhanced(values, path, depths, stacks, **tags):
    def item(**fields):
        (made := pydicom.Dataset()).update(fields)
        return [made]

    groups = [
        item(
            FrameContentSequence=item(StackID=stack),
            PlanePositionSequence=item(ImagePositionPatient=[0, 0, depth]),
            PlaneOrientationSequence=item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]),
        )[0]
        for depth, stack in zip(depths, stacks, strict=True)
    ]
    return files.dicom(values, path, PerFrameFunctionalGroupsSequence=groups, **tags)


def test_the_stacks_of_an_enhanced_file_stay_apart():
    path = enhanced(CUBE, "a.dcm", [0, 2, 4, 50, 53], "11122")
    with pytest.raises(InputError, match=r"(?s)2 stacks.*3_stack2"):
        load(path)
    second = load(path, "3_stack2")
    np.testing.assert_array_equal(second, CUBE[3:])
    assert second.attrs["spacing"]["z"] == 3
    assert load(enhanced(CUBE, "b.dcm", range(5), "12345")).dims == ("z", "y", "x")


def test_a_file_for_each_time():
    for t in range(2):
        enhanced(CUBE + t, f"mr/{1 - t}", range(5), "11111", InstanceNumber=t + 1)
    np.testing.assert_array_equal(load("mr"), [CUBE, CUBE + 1])
    assert [page.position for page in read("mr")[0]] == [{"t": 0}, {"t": 1}]
    files.dicom_series(path="drift", depths=np.arange(5) / 20, SliceThickness=5)
    for t, plane in enumerate(CUBE):
        place = {"ImagePositionPatient": [0, 0, -t], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
        files.dicom(plane, f"tracked/{t}", TemporalPositionIdentifier=t + 1, **place)
    assert load("drift").dims == load("tracked").dims == ("t", "y", "x")
    np.testing.assert_array_equal(load("tracked"), CUBE)


def test_a_camera_model_follows_a_crop_and_a_shrink():
    unit = np.eye(20).tolist()
    camera = RPC(0, 100, 45, 0.1, unit[0], unit[2], 4, 4, 9, 0.1, unit[0], unit[1], 6, 6)
    sizes = {"count": 1, "height": 8, "width": 12, "dtype": "int16"}
    with rasterio.open("a.tif", "w", rpcs=camera, **sizes) as file:
        file.write(CUBE[:1])
    with rasterio.open(like("a.tif", **CUT)) as file:
        new, old = RPCTransformer(file.rpcs), RPCTransformer(camera)
    np.testing.assert_allclose(new.xy(1, 2), old.xy(*CENTRE), atol=1e-7)


@pytest.mark.parametrize("cards", [{"PC001002": 0.3}, {"PC001001": 0.9, "PC002001": -0.4}])
def test_fits_keeps_a_matrix_of_the_old_form(cards):
    given = WCS(fits.getheader(files.fits_file(CUBE[0], CDELT1=-0.01, CDELT2=0.02, **cards), 1))
    again = WCS(fits.getheader(like("a.fits", **CUT)))
    expected = given.all_pix2world(*CENTRE[::-1], 0)
    np.testing.assert_allclose(again.all_pix2world(2, 1, 0), expected, 1e-10)


def test_a_vector_field_keeps_its_intent():
    field = np.stack([CUBE.T, -CUBE.T, 2 * CUBE.T], -1)[:, :, :, None]
    image = nibabel.Nifti1Image(field, AFFINE)
    image.header.set_intent("vector", name="warp")
    image.to_filename("a.nii")
    again = nibabel.load(like("a.nii"))
    assert again.header.get_intent() == ("vector", (), "warp")
    np.testing.assert_allclose(again.get_fdata(), field, atol=0.01)


@pytest.mark.parametrize("ending", ["", ".gz"])
@pytest.mark.parametrize("kind", ["Nifti1Pair", "Nifti2Pair", "AnalyzeImage", "Spm2AnalyzeImage"])
def test_a_header_beside_its_voxels(kind, ending):
    Path("d").mkdir()
    getattr(nibabel, kind)(CUBE.T, AFFINE).to_filename(path := f"d/a.img{ending}")
    (volume,), notes = read("d")
    assert not notes and volume.geometry.spacing == (2, 0.5, 0.25)
    for written in (like(path), job(path), job(f"d/a.hdr{ending}")):
        np.testing.assert_allclose(nibabel.load(written).get_fdata(), CUBE.T, atol=0.01)
        np.testing.assert_allclose(nibabel.load(written).affine, nibabel.load(path).affine)
    Path(path).unlink()
    with pytest.raises(InputError, match=r"a\.img.* is missing"):
        read("d")


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_under_its_old_extension(form):
    Path("d").mkdir()
    files.netcdf(CUBE[0], ("y", "x"), "d/a.cdf", form)
    assert read("d")[0][0].geometry.spacing == (0.5, 0.25)


@pytest.mark.parametrize(("name", "encoding"), [("a.nrrd", "raw"), ("a.nhdr", "gzip")])
def test_nrrd_keeps_its_place(name, encoding):
    Path("d").mkdir()
    header = {"space": "left-posterior-superior", "space origin": AFFINE[:3, 3], "who": "Roe"}
    header |= {"space directions": [[np.nan] * 3, *AFFINE[:3, :3].T], "encoding": encoding}
    values = np.stack([CUBE.T, -CUBE.T])
    nrrd.write(path := f"d/{name}", values, header | {"kinds": ["vector", *["domain"] * 3]})
    given = load(path)
    assert (given.dims, given.attrs["spacing"]) == (("c", "x", "y", "z"), files.SPACING)
    np.testing.assert_array_equal(given, values)
    assert not read("d")[1]
    _, again = nrrd.read(str(like(path, volume=False, **CUT)))
    place = again["space origin"] + [2, 1, 0] @ again["space directions"][1:]
    np.testing.assert_allclose(place, (AFFINE @ [*CENTRE[::-1], 0, 1])[:3])
    copy, kept = nrrd.read(str(job(path)))
    assert "who" not in again and kept["who"] == "Roe" and (copy == values).all()


@pytest.mark.parametrize("version", [5, 7.3])
def test_a_cell_array_of_kernels(version):
    kernels = [np.eye(3), np.arange(10.0).reshape(2, 5)]
    if version == 5:
        cell = np.empty((1, 2), object)
        cell[0, 0], cell[0, 1] = kernels
        scipy.io.savemat("k.mat", {"shakes": cell})
    else:
        with h5py.File("k.mat", "w", userblock_size=512) as file:
            stored = [file.create_dataset(f"#refs#/{n}", data=k.T) for n, k in enumerate(kernels)]
            file["shakes"] = np.array([[each.ref] for each in stored], h5py.ref_dtype)
            for each, kind in zip(
                [*stored, file["shakes"]], ["double", "double", "cell"], strict=True
            ):
                each.attrs["MATLAB_class"] = np.bytes_(kind)
        with Path("k.mat").open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    with pytest.raises(InputError, match=r"k\.mat/shakes/1"):
        read_matrix(Path("k.mat"), 100)
    np.testing.assert_array_equal(read_matrix(Path("k.mat/shakes/2"), 100), kernels[1])
    np.testing.assert_array_equal(load("k.mat", "shakes/1"), kernels[0])


@pytest.mark.parametrize("kind", ["czi", "nd2", "lif"])
def test_a_makers_format_names_its_package(monkeypatch, refused, kind):
    monkeypatch.setitem(sys.modules, "bioio", None)
    monkeypatch.delitem(sys.modules, "tvsweep._io.formats.makers", raising=False)
    Path(f"a.{kind}").write_bytes(bytes(range(100)))
    assert f"pip install bioio bioio-{kind}" in refused("decompose", f"a.{kind}")


@pytest.mark.slow
def test_a_czi_is_read_by_bioio():
    pytest.importorskip("bioio_czi")
    from pylibCZIrw import czi

    with czi.create_czi("a.czi") as file:
        for t, z, c in np.ndindex(2, 2, 2):
            file.write(CUBE[2 * z + c, ..., None].astype("u2") + t, plane={"T": t, "Z": z, "C": c})
        file.write_metadata(
            channel_names={0: "DAPI", 1: "GFP"}, scale_x=1e-7, scale_y=1e-7, scale_z=5e-7
        )
    assert load("a.czi").attrs["spacing"] == {"z": 0.5, "y": 0.1, "x": 0.1}
    with tifffile.TiffFile(job("a.czi")) as file:
        expected = CUBE[:4].reshape(2, 2, 8, 12)
        np.testing.assert_array_equal(file.asarray(), [expected, expected + 1])
        assert file.imagej_metadata["Labels"] == ["DAPI", "GFP"] * 4

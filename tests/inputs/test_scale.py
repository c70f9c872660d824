"""Which stored values become 0 and 1, and tables of colours that are not data."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from inputs.files import read, values_of
from tvsweep import ImageWarning, load, read_image, sample

SCENE = sample("camera", 48).astype(float)
BYTES = (SCENE * 255).round().astype(np.uint8)


def pixels(values, **options):
    return np.array([image.load().pixels for image in read(values, **options)[0]]).squeeze()


@pytest.mark.parametrize(("gain", "offset"), [(1e-9, 0), (4000, -1000), (1e-3, 1e4)])
def test_auto_does_not_depend_on_the_units(gain, offset):
    usual = pixels(SCENE, scale="auto")
    np.testing.assert_allclose(pixels(SCENE * gain + offset, scale="auto"), usual, atol=1e-6)
    np.testing.assert_allclose(np.quantile(usual, [0.001, 0.999]), [0, 1], atol=0.02)


@pytest.mark.parametrize("side", [4, 48])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_hot_or_dead_pixel_does_not_set_the_scale(side, sparse):
    values = 1000 + 300 * sample("camera", side).astype(float)
    if sparse:
        values = np.full((10 * side, 10 * side), 1000.0)
        values[20:23, 20:24] = 1300
    values[0, 0], values[1, 1] = 65535, 0
    (image,), _ = read(values, scale="auto")
    sound = values[(values > 0) & (values < 65535)]
    assert 0.9 * np.ptp(sound) < image.provenance["scale"] <= np.ptp(sound)


@pytest.mark.parametrize("pages", [2, 200])
def test_the_pages_of_a_file_share_the_scale(pages):
    stack = np.array([BYTES[::4, ::4] * gain for gain in np.tile([4.0, 16.0], pages // 2)], "u2")
    tifffile.imwrite("a.tif", stack, photometric="minisblack")
    dim, bright = (read_image("a.tif", page=k, scale="auto") for k in (0, pages - 1))
    assert np.ptp(bright) / np.ptp(dim) == pytest.approx(4)
    assert np.sort(bright, None)[-2] <= 1 <= bright.max()


def test_a_stack_is_doubted_once_and_as_a_whole():
    pages = np.stack([BYTES * np.uint16(gain) for gain in (1, 4, 16, 200)])
    notes = read(pages[:3], page_axis=0)[1]
    assert (notes.count("nearly flat"), notes.count("image.scale=4095")) == (1, 1)
    assert read(pages, page_axis=0)[1] == ""


def test_a_flat_image_has_a_scale():
    assert (pixels(np.full((4, 4), 700), scale="auto") == 1).all()
    assert (pixels(np.zeros((4, 4)), scale="auto") == 0).all()


@pytest.mark.parametrize("scale", [None, "max", 5])
@pytest.mark.parametrize("stored", [1e4 + 1e-3 * SCENE, -1e9 + SCENE, BYTES + np.int64(2**40)])
def test_detail_on_a_large_offset_survives(stored, scale):
    (image,), notes = read(stored, scale=scale)
    assert "subtracted" in notes
    assert np.abs(values_of(image) - stored).max() < 1e-5 * np.ptp(stored)


def test_an_offset_that_float32_can_bear_stays():
    np.testing.assert_array_equal(pixels(SCENE + 100), (SCENE + 100).astype("f4"))


@pytest.mark.parametrize("dtype", ["i4", "u4", "i8", "u8"])
def test_wide_integers_that_hold_less(dtype):
    (image,), notes = read(BYTES.astype(dtype))
    assert image.digest == read(BYTES)[0][0].digest
    assert "image.scale=255" in notes
    counts = BYTES.astype(dtype) * 16
    np.testing.assert_array_equal(pixels(counts), pixels(counts, scale="auto"))
    # One dim page among brighter ones does not hold bytes.
    dim, bright = pixels(np.stack([BYTES.astype(dtype), counts]), page_axis=0)
    assert np.ptp(bright) / np.ptp(dim) == pytest.approx(16)


RAMP = np.arange(256, dtype=np.uint16)
TABLES = {
    "fire": {"colormap": np.stack([RAMP, RAMP // 2, 255 - RAMP]) * 256},
    "random": {"colormap": np.random.default_rng(0).integers(0, 256, (3, 256), np.uint16) * 256},
}


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("pages", [1, 2])
def test_imagejs_display_table_is_not_data(table, pages):
    tifffile.imwrite("a.tif", np.stack([BYTES] * pages), imagej=True, **TABLES[table])
    np.testing.assert_allclose(read_image("a.tif", page=pages - 1), BYTES / 255, atol=1e-6)
    assert (load("a.tif") == BYTES).all()


def test_imagejs_inverting_table_is_not_data():
    tifffile.imwrite(
        "a.tif", BYTES, photometric="miniswhite", description="ImageJ=1.54\n", metadata=None
    )
    np.testing.assert_allclose(read_image("a.tif"), BYTES / 255, atol=1e-6)


@pytest.mark.parametrize("count", [16, 256])
def test_a_photograph_of_few_colours_from_imagej_is_its_colours(count):
    photo = Image.fromarray((sample("chelsea", 96) * 255).astype(np.uint8)).quantize(count)
    shuffled = photo.remap_palette(np.random.default_rng(0).permutation(count).tolist())
    table = np.zeros((3, 256), np.uint16)
    table[:, :count] = np.reshape(shuffled.getpalette(), (-1, 3))[:count].T * 256
    tifffile.imwrite("a.tif", np.asarray(shuffled), imagej=True, colormap=table)
    np.testing.assert_allclose(
        read_image("a.tif"), np.asarray(photo.convert("RGB")) / 255, atol=1e-6
    )


def test_imagejs_signed_integers_are_calibrated():
    hounsfield = BYTES.astype(int) * 8 - 1000
    line = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite("a.tif", (hounsfield + 32768).astype("u2"), imagej=True, metadata=line)
    np.testing.assert_array_equal(load("a.tif"), hounsfield)
    with pytest.warns(ImageWarning, match="scale=auto"):
        read_image("a.tif")

"""Every kind of file gives the picture that was put into it."""

import struct
import zlib
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image, ImageOps

from tvsweep import ImageWarning, read_image

pytestmark = pytest.mark.filterwarnings("error")


def same(path, expected, atol=1e-6, **options):
    image = read_image(path, **options)
    assert image.dtype == np.float32
    assert image.shape == expected.shape
    np.testing.assert_allclose(image, expected, atol=atol, rtol=0)


def packed_rows(values, bits):
    """Each row as big-endian samples of `bits` bits, padded to whole bytes."""
    digits = (values.reshape(len(values), -1, 1).astype(int) >> np.arange(bits)[::-1]) & 1
    return [row.tobytes() for row in np.packbits(digits.reshape(len(values), -1), axis=1)]


def write_png(values, bits, colour_type, *extra):
    def chunk(kind, body):
        return (
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )

    header = struct.pack(">IIBBBBB", values.shape[1], values.shape[0], bits, colour_type, 0, 0, 0)
    data = zlib.compress(b"".join(b"\0" + row for row in packed_rows(values, bits)))
    chunks = [(b"IHDR", header), *extra, (b"IDAT", data), (b"IEND", b"")]
    Path("a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*c) for c in chunks))
    return "a.png"


def levels(bits, *shape):
    return np.random.default_rng(bits).integers(0, 2**bits, (7, 10, *shape))


@pytest.mark.parametrize(("bits", "channels"), [(1, 1), (2, 1), (4, 1), (8, 1), (16, 1), (16, 3)])
def test_png_depths(bits, channels):
    values = levels(bits, channels).squeeze()
    same(write_png(values, bits, 0 if channels == 1 else 2), values / (2**bits - 1))


@pytest.mark.parametrize(("colour_type", "channels"), [(4, 2), (6, 4)])
@pytest.mark.parametrize("bits", [8, 16])
def test_png_alpha_is_dropped_with_a_note(bits, colour_type, channels):
    values = levels(bits, channels)
    with pytest.warns(ImageWarning, match="alpha"):
        same(write_png(values, bits, colour_type), values[..., :-1].squeeze() / (2**bits - 1))


def test_png_palette(rgb):
    palette, indices = rgb[0, :4], levels(2)
    same(write_png(indices, 2, 3, (b"PLTE", palette.tobytes())), palette[indices] / 255)


def test_png_gamma_and_a_bad_profile_change_nothing(capfd):
    extra = (b"gAMA", struct.pack(">I", 100000)), (b"iCCP", b"x\0\0" + zlib.compress(b"bad"))
    same(write_png(levels(8), 8, 0, *extra), levels(8) / 255)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("suffix", ["png", "gif", "bmp", "tif"])
def test_a_palette_of_greys_is_one_channel(suffix):
    greys = np.array([200, 10, 90, 255], np.uint8)
    image = Image.fromarray(levels(2).astype(np.uint8))
    image.putpalette(greys.repeat(3).tobytes())
    image.save(f"a.{suffix}")
    same(f"a.{suffix}", greys[levels(2)] / 255)


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp", "webp", "gif", "ppm"])
def test_colour_by_pillow(rgb, suffix):
    Image.fromarray(rgb).save(f"a.{suffix}", lossless=True)
    same(f"a.{suffix}", rgb / 255)


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp", "pbm"])
def test_bitmaps(suffix):
    Image.fromarray(levels(1) > 0).save(f"a.{suffix}")
    same(f"a.{suffix}", levels(1))


def test_the_content_decides_not_the_extension(rgb):
    Image.fromarray(rgb).save("a.jpg", format="PNG")
    same("a.jpg", rgb / 255)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "webp", "png", "tif"])
def test_orientations(rgb, suffix, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(rgb).save(f"plain.{suffix}")
    Image.fromarray(rgb).save(f"a.{suffix}", exif=exif)
    with Image.open(f"plain.{suffix}") as plain:
        stored = Image.fromarray(np.asarray(plain))
    stored.info["exif"] = exif.tobytes()
    same(f"a.{suffix}", np.asarray(ImageOps.exif_transpose(stored)) / 255)


@pytest.mark.parametrize("suffix", ["jpg", "tif"])
def test_cmyk(suffix):
    Image.new("CMYK", (8, 8), (255, 0, 102, 51)).save(f"a.{suffix}", quality=100)
    same(f"a.{suffix}", np.full((8, 8, 3), (0, 0.8, 0.48)), atol=0.01)


def test_twelve_bit_jpeg():
    ramp = np.add.outer(np.arange(16), np.arange(24)).astype(np.uint16) * 100
    Path("a.jpg").write_bytes(imagecodecs.jpeg8_encode(ramp, level=100, bitspersample=12))
    same("a.jpg", ramp / 4095, atol=0.002)


def test_a_phone_jpeg_with_a_preview_is_one_image():
    first, preview = Image.new("L", (16, 8), 51), Image.new("L", (4, 2))
    first.save("a.jpg", format="MPO", save_all=True, append_images=[preview])
    same("a.jpg", np.full((8, 16), 0.2))


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("dtype", ["u1", "u2", "u4", "i2", "f2", "f4", "f8"])
def test_tiff_types_and_layouts(rgb, dtype, planar, byteorder):
    white = 1 if dtype[0] == "f" else np.iinfo(dtype).max
    stored = (rgb / 255 * white).astype(dtype)
    tifffile.imwrite(
        "a.tif",
        np.moveaxis(stored, -1, 0) if planar else stored,
        photometric="rgb",
        planarconfig="separate" if planar else "contig",
        byteorder=byteorder,
    )
    same("a.tif", stored / white)


@pytest.mark.parametrize(
    "options",
    [{"compression": "lzw", "predictor": True}, {"tile": (16, 16)}, {"bigtiff": True}],
    ids=str,
)
def test_tiff_storage(rgb, options):
    tifffile.imwrite("a.tif", rgb, **options)
    same("a.tif", rgb / 255)


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("bits", [1, 2, 4, 8, 10, 12, 14, 16])
def test_tiff_depths_and_min_is_white(bits, inverted):
    data = b"".join(packed_rows(levels(bits), bits))
    tags = {256: 10, 257: 7, 258: bits, 262: int(not inverted), 273: 98, 278: 7, 279: len(data)}
    entries = b"".join(struct.pack(">HHIHxx", tag, 3, 1, value) for tag, value in tags.items())
    Path("a.tif").write_bytes(b"MM\0*\0\0\0\x08\0\x07" + entries + bytes(4) + data)
    light = levels(bits) / (2**bits - 1)
    same("a.tif", 1 - light if inverted else light)


@pytest.mark.parametrize("factor", [1, 256, 257])
def test_tiff_palettes_as_writers_scale_them(factor):
    colours = np.random.default_rng(1).integers(0, 256, (3, 256), np.uint16)
    tifffile.imwrite("a.tif", levels(8).astype("u1"), colormap=colours * factor)
    same("a.tif", colours.T[levels(8)] / 255)


def test_tiff_ycbcr(rgb):
    Image.fromarray(rgb).convert("YCbCr").save("a.tif")
    same("a.tif", rgb / 255, atol=0.015)
    tifffile.imwrite("b.tif", np.full((16, 16, 3), (200, 40, 90), "u1"), compression="jpeg")
    same("b.tif", np.full((16, 16, 3), (200, 40, 90)) / 255, atol=0.015)


def test_tiff_alpha_is_dropped_but_bands_are_kept():
    values = levels(8, 2).astype("u1")
    tifffile.imwrite("a.tif", values, photometric="minisblack", extrasamples=["unassalpha"])
    with pytest.warns(ImageWarning, match="alpha"):
        same("a.tif", values[..., 0] / 255)
    tifffile.imwrite("b.tif", levels(8, 5).astype("u1"), photometric=1, planarconfig="contig")
    same("b.tif", levels(8, 5) / 255)


@pytest.mark.parametrize("channels", [1, 2])
def test_tiff_saved_from_an_array_with_few_channels(channels):
    values = levels(8, channels).astype("u1")
    tifffile.imwrite("a.tif", values)
    same("a.tif", values.squeeze() / 255)


def test_tiff_thumbnail_is_no_page(rgb):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(rgb[::2, ::2], subfiletype=1)
        file.write(rgb)
    same("a.tif", rgb / 255)


@pytest.mark.parametrize("kind", ["tif", "gif", "png", "webp", "imagej", "pgm"])
def test_pages(plan, kind):
    frames = np.moveaxis(levels(8, 3), -1, 0).astype(np.uint8)
    path = f"a.{kind}"
    if kind == "imagej":
        tifffile.imwrite(path, frames, imagej=True, truncate=True)
    elif kind == "pgm":
        Path(path).write_bytes(b"".join(b"P5 10 7 255\n" + frame.tobytes() for frame in frames))
    else:
        first, *rest = map(Image.fromarray, frames)
        first.save(path, save_all=True, append_images=rest, lossless=True)
    with pytest.warns(ImageWarning, match="first of 3 pages"):
        same(path, frames[0] / 255, grey=True)
    same(path, frames[2] / 255, page=2, grey=True)
    chains = plan("image.grey=true", images=path).chains
    assert [chain.image.name for chain in chains] == ["a[0]", "a[1]", "a[2]"]
    np.testing.assert_allclose([c.image.load().pixels for c in chains], frames / 255, atol=1e-6)


@pytest.mark.parametrize("maxval", [1, 3, 255, 1000, 65535])
@pytest.mark.parametrize("magic", ["P2", "P3", "P5", "P6"])
def test_netpbm(magic, maxval):
    values = (levels(16, 3) if magic in ("P3", "P6") else levels(16)) % (maxval + 1)
    binary = values.astype(">u2" if maxval > 255 else "u1").tobytes()
    body = binary if magic in ("P5", "P6") else " ".join(map(str, values.flat)).encode()
    Path("a.pnm").write_bytes(f"{magic}\n# a comment\n10 7\n{maxval}\n".encode() + body)
    same("a.pnm", values / maxval)


@pytest.mark.parametrize(
    "content",
    [
        b"P2\r\n3 1\r\n9\r\n0 3 9\r\n",
        b"P2\n# by\n\n# hand\n3 # wide\n1\n9\n0 # row\n3\t9",
        b"P5\r\n3 1\r\n9\r\n\x00\x03\x09",
        b"P5 3 1 9\n\x00\x03\x09\n",
        b"P7\nWIDTH 3\nHEIGHT 1\nDEPTH 1\nMAXVAL 9\nTUPLTYPE GRAYSCALE\nENDHDR\n\x00\x03\x09",
    ],
)
def test_netpbm_layouts(content):
    Path("a.pgm").write_bytes(content)
    same("a.pgm", np.array([[0, 1 / 3, 1]]))


@pytest.mark.parametrize("body", [b"1 0 1\n0 0 1\n", b"101\n001"])
def test_plain_bitmap(body):
    Path("a.pbm").write_bytes(b"P1\n3 2\n" + body)
    same("a.pbm", np.array([[0, 1, 0], [1, 1, 0]]))


def test_binary_netpbm_whose_first_pixels_look_like_white_space():
    Path("a.pgm").write_bytes(b"P5\n4 1\n255\n\n #\xff")
    same("a.pgm", np.array([[10, 32, 35, 255]]) / 255)


@pytest.mark.parametrize("dtype", ["<f8", ">f4", ">u2", "bool"])
def test_npy(rgb, dtype):
    white = 65535 if dtype == ">u2" else 1
    stored = np.asfortranarray((rgb / 255 * white).astype(dtype))
    np.save("a.npy", stored)
    same("a.npy", stored / white)


def test_named_axes(rgb):
    np.save("a.npy", np.moveaxis(rgb, -1, 0))
    same("a.npy", rgb / 255, channel_axis=0)
    same("a.npy", rgb[..., 1] / 255, page_axis=0, page=1)
    np.save("b.npy", rgb[None])
    same("b.npy", rgb / 255)


def test_mat(rgb):
    scipy.io.savemat("a.mat", {"sigma": 0.1, "note": "text", "row": np.ones(9), "I": rgb})
    same("a.mat", rgb / 255)
    scipy.io.savemat("b.mat", {"I": rgb[..., 0] / 255}, format="4")
    same("b.mat", rgb[..., 0] / 255)
    scipy.io.savemat("c.mat", {"mask": levels(1) > 0}, do_compression=True)
    same("c.mat", levels(1))


def test_mat_with_a_colour_map(rgb):
    scipy.io.savemat("a.mat", {"X": levels(2) + 1.0, "map": rgb[0, :4] / 255})
    same("a.mat", rgb[0, :4][levels(2)] / 255)


def test_mat_version_7_3(rgb):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file.create_dataset("I", data=rgb.T).attrs["MATLAB_class"] = np.bytes_("uint8")
    with Path("a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    same("a.mat", rgb / 255)

"""Scaling, image options, bad images, folders, names and exports."""

import os
import pickle
import struct
import unicodedata
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from tvsweep import ImageWarning, InputError, read_image
from tvsweep._config.overrides import split_arguments
from tvsweep._io.pictures import to_display, write_png, write_tiff


def save(path, values):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(values).save(path)
    return str(path)


def names(plan):
    return [chain.image.name for chain in plan.chains]


def test_one_picture_in_any_type_is_one_problem(plan):
    ramp = np.arange(256, dtype=np.uint8).reshape(16, 16)
    deep = ramp.astype(np.uint16) * 257
    forms = [
        ramp,
        deep,
        ramp / 255,
        ramp.astype("f4") / 255,
        save("a.png", ramp),
        save("b.tif", deep),
    ]
    assert len({plan(images=form).chains[0].identity for form in forms}) == 1


@pytest.mark.parametrize(
    ("stored", "white"),
    [(np.array([[0.0, 51, 255]]), 255), (np.array([[0, 819, 4095]], "u2"), 4095)],
)
def test_another_scale_is_warned_of_and_the_scale_used_is_recorded(plan, stored, white):
    tifffile.imwrite("a.tif", stored)
    with pytest.warns(ImageWarning, match=f"scale={white}"):
        read_image("a.tif")
    unscaled = plan(images="a.tif")
    assert f"image.scale={white}" in unscaled.warnings[0]
    assert unscaled.chains[0].image.provenance["scale"] == (1 if white == 255 else 65535)
    for choice in (white, "max", "range"):
        scaled = plan(f"image.scale={choice}", images="a.tif")
        assert scaled.warnings == ()
        assert scaled.chains[0].image.provenance["scale"] == white
        np.testing.assert_allclose(scaled.chains[0].image.load().pixels, [[0, 0.2, 1]])


def test_range_moves_the_least_value_to_zero(plan):
    image = plan("image.scale=range", images=np.array([[-1000, 0, 3000]], "i2")).chains[0].image
    np.testing.assert_array_equal(image.load().pixels, [[0, 0.25, 1]])
    assert (image.provenance["offset"], image.provenance["scale"]) == (-1000, 4000)


def test_python_integers_are_warned_of(plan):
    assert "image.scale=255" in plan(images=np.array([[0, 128, 255]])).warnings[0]


def test_grey_crop_and_shrink(rgb):
    path, f = save("a.png", rgb), rgb / 255
    close = lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6)  # noqa: E731
    close(read_image(path, grey=True), f @ [0.2126, 0.7152, 0.0722])
    close(read_image(path, crop=(1, 2, 3, 4)), f[1:4, 2:6])
    close(read_image(path, crop=4), f[1:5, 3:7])
    close(read_image(path, crop=(0, 0, 6, 10), shrink=2), f[:6].reshape(3, 2, 5, 2, 3).mean((1, 3)))
    # 7×10 to 3×4, through a grid that divides both.
    fine = f.repeat(3, 0).repeat(4, 1)
    close(read_image(path, max_size=4), fine.reshape(3, 7, 4, 10, 3).mean((1, 3)))
    close(read_image(path, max_size=100), f)


def test_image_options_can_be_swept(plan):
    swept = plan("image.shrink=1,2")
    assert [chain.image.geometry.shape for chain in swept.chains] == [(12, 12), (6, 6)]
    assert names(swept) == ["stripes:12", "stripes:12 (shrink=2.0)"]
    assert swept.swept == ("image.shrink",)


BAD_FILES = {
    "nan.npy": (lambda p: np.save(p, [[np.nan] * 2] * 2), "every pixel is missing"),
    "inf.npy": (lambda p: np.save(p, [[0, 1], [np.inf, 1]]), "row 1, column 0"),
    "inf.tif": (lambda p: tifffile.imwrite(p, np.full((5, 5), np.inf, "f4")), "infinite"),
    "huge.npy": (lambda p: np.save(p, [[0, 1e200]]), "image.scale"),
    "complex.npy": (lambda p: np.save(p, np.ones((5, 5), complex)), "complex"),
    "complex.tif": (lambda p: tifffile.imwrite(p, np.ones((5, 5), "c8")), "complex"),
    "complex.mat": (lambda p: scipy.io.savemat(p, {"a": np.ones((5, 5)) * 1j}), "complex"),
    "empty.png": (lambda p: p.touch(), "empty"),
    "text.png": (lambda p: p.write_text("<html>Not found</html>"), "not an image"),
    "lfs.png": (lambda p: p.write_text("version https://git-lfs.github.com/spec/v1"), "lfs pull"),
    "vector.npy": (lambda p: np.save(p, np.ones(5)), "(5,)"),
    "nothing.npy": (lambda p: np.save(p, np.ones((0, 5))), "(0, 5)"),
    "cube.npy": (lambda p: np.save(p, np.ones((3, 8, 8))), "image.channel_axis"),
    "objects.npy": (lambda p: np.save(p, np.array([[{}]])), "pickled"),
    "words.npy": (lambda p: np.save(p, [["a", "b"]]), "not numbers"),
    "two.mat": (lambda p: scipy.io.savemat(p, {"a": np.eye(3), "b": np.eye(3)}), "a, b"),
    "none.mat": (lambda p: scipy.io.savemat(p, {"a": 1}), "no image"),
    "missing.png": (lambda p: None, "no such file"),
}


@pytest.mark.parametrize("command", ["run", "decompose"])
@pytest.mark.parametrize("name", BAD_FILES)
def test_bad_files_are_named(refused, name, command):
    write, cause = BAD_FILES[name]
    write(Path(name))
    message = refused(command, name)
    assert name in message
    assert cause in message.replace(name, "")


@pytest.mark.parametrize("kept", [0.02, 0.5, 0.97])
@pytest.mark.parametrize("kind", ["png", "jpg", "tif", "bmp", "gif", "webp", "pgm", "npy", "mat"])
def test_truncated_files_are_named(refused, kind, kept):
    path = Path(f"a.{kind}")
    values = np.random.default_rng(0).integers(0, 256, (48, 48), np.uint8)
    writers = {"npy": np.save, "mat": lambda p, v: scipy.io.savemat(p, {"a": v})}
    writers.get(kind, save)(path, values)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)])
    assert f"{path}: this " in refused("run", path)


def test_a_stack_that_breaks_off_is_not_taken_for_a_shorter_one(refused):
    with tifffile.TiffWriter("a.tif") as file:
        for _ in range(4):
            file.write(np.ones((40, 40), "u1"), metadata=None)
    with tifffile.TiffFile("a.tif") as file:
        os.truncate("a.tif", file.pages[2].offset)
    assert "truncated" in refused("run", "a.tif")


def test_all_the_bad_files_of_a_folder_are_named_at_once(refused, rgb):
    save("in/good.png", rgb)
    Path("in/one.png").touch()
    Path("in/two.jpg").write_text("no")
    message = refused("run", "in")
    assert "one.png" in message
    assert "two.jpg" in message


@pytest.mark.parametrize("kind", ["png", "bmp", "pgm", "gif"])
def test_the_pixel_limit_is_checked_from_the_header(refused, kind):
    path = Path(save(f"a.{kind}", np.zeros((2, 2), np.uint8)))
    data = bytearray(path.read_bytes())
    start, layout = {"png": (16, ">II"), "bmp": (18, "<II"), "gif": (6, "<HH")}.get(kind, (0, ""))
    if layout:
        struct.pack_into(layout, data, start, 60000, 60000)
    path.write_bytes(data if layout else b"P5\n60000 60000\n255\n\0")
    assert "limits.pixels=3600000000" in refused("run", path)


@pytest.mark.parametrize("name", ["a.tif", "a.jpg", "a.webp", "a.npy", "a.mat"])
def test_the_pixel_limit_can_be_moved(plan, refused, rgb, name):
    writers = {"a.npy": np.save, "a.mat": lambda p, v: scipy.io.savemat(p, {"a": v})}
    writers.get(name, save)(name, rgb)
    assert "limits.pixels" in refused("run", name, "limits.pixels=69")
    assert plan("limits.pixels=70", images=name).chains[0].image.geometry.shape == (7, 10, 3)


def test_a_folder_gives_its_images_in_natural_order(plan, rgb):
    for k, name in enumerate(["b10.png", "b2.png", "A.JPG", ".hidden.png", "sub/c.png"]):
        save(f"in/{name}", rgb + k)
    for name in ("._b2.png", "notes.txt", "Thumbs.db", "phone.HEIC"):
        Path("in", name).write_text("not an image")
    np.save("in/labels.npy", np.arange(5))
    found = plan(images="in")
    assert names(found) == ["A", "b2", "b10"]
    assert ["phone.HEIC" in found.warnings[0], "labels.npy" in found.warnings[1]] == [True, True]
    assert names(plan(images="in/*.png")) == ["b2", "b10"]
    assert names(plan(images="in/**")) == ["A", "b2", "b10", "c"]


def test_folders_and_globs_without_images(refused, rgb):
    save("in/sub/a.png", rgb)
    assert "'in/**'" in refused("run", "in")
    assert "no images" in refused("run", "in/*.tif")
    assert "Did you mean camera?" in refused("run", "camrea")
    assert "No images" in refused("run", "model=rof")


AWKWARD = [
    "a b",
    "café",
    "图像",
    "a,b",
    "k=v",
    "(1) [2]",
    "50%20#1",
    "${x}",
    "${oc.env:HOME}",
    "it's",
]


@pytest.mark.parametrize("stem", AWKWARD)
def test_awkward_paths(plan, rgb, stem):
    path = save(f"{stem}/{stem}.png", rgb)
    for argument in (path, stem, f"{stem}/*.png"):
        images, overrides = split_arguments([argument, "seed=1"])
        assert (images, overrides) == ([argument], ["seed=1"])
        made = plan(images=images)
        assert names(made) == [stem]
    Path("again.yaml").write_text(made.config_yaml, encoding="utf-8")
    assert plan(images=None, config="again.yaml").chains == made.chains


def test_accents_in_the_other_unicode_form(plan, rgb):
    save(unicodedata.normalize("NFD", "é.png"), rgb)
    assert names(plan(images=unicodedata.normalize("NFC", "é.png"))) == ["é"]


def test_a_name_that_is_not_utf_8(plan, rgb):
    try:
        save(os.fsdecode(b"in/caf\xe9.png"), rgb)
    except OSError:
        pytest.skip("this file system takes UTF-8 only")
    made = plan(images="in")
    assert names(made) == ["caf\ufffd"]
    Path("again.yaml").write_text(made.config_yaml, encoding="utf-8")
    assert plan(images=None, config="again.yaml").chains == made.chains


def test_equal_names_stay_apart(plan, rgb):
    paths = [save(p, rgb + k) for k, p in enumerate(["a/x.png", "b/x.png", "b/y.png", "b/y.tif"])]
    assert names(plan(images=paths)) == ["a/x.png", "b/x.png", "y.png", "y.tif"]


def test_one_file_named_twice_is_one_image_but_a_copy_is_another(plan, rgb):
    save("a.png", rgb), save("b.png", rgb)
    assert names(plan(images=["a.png", "./a.png", Path("a.png").absolute()])) == ["a"]
    forward, backward = (plan(images=order) for order in (["a.png", "b.png"], ["b.png", "a.png"]))
    identities = {chain.image.name: chain.identity for chain in forward.chains}
    assert len(set(identities.values())) == 2
    assert identities == {chain.image.name: chain.identity for chain in backward.chains}


def test_arrays_and_names(plan, rgb):
    before = rgb.copy()
    assert names(plan(images=[rgb, rgb[::2]])) == ["array", "array2"]
    assert names(plan(images={"mine": rgb, "theirs": "cone:8"})) == ["mine", "theirs"]
    np.testing.assert_array_equal(rgb, before)
    indexed = Image.fromarray(rgb).quantize()
    pixels = plan(images=indexed).chains[0].image.load().pixels
    np.testing.assert_allclose(pixels, np.asarray(indexed.convert("RGB")) / 255, atol=1e-6)


def test_an_image_that_changes_after_planning_is_noticed(plan, rgb):
    image = pickle.loads(pickle.dumps(plan(images=save("a.png", rgb)).chains[0].image))
    save("a.png", rgb[::-1])
    with pytest.raises(InputError, match="changed"):
        image.load()


def test_exports_clip_and_centre():
    assert to_display(np.array([[-0.5, 0.2, 1.5, np.nan]])).tolist() == [[0, 51, 255, 0]]
    assert to_display(np.array([[-9, -0.3, 0, 9]]), signed=True).tolist() == [[0, 51, 128, 255]]


def test_exports_keep_their_depth():
    deep = np.random.default_rng(0).integers(0, 65536, (6, 5, 3), np.uint16)
    write_png("a.png", deep / 65535, bits=16)
    np.testing.assert_array_equal(imagecodecs.imread("a.png"), deep)


@pytest.mark.parametrize("shape", [(3, 9), (6, 3), (6, 5, 2), (6, 5, 3), (6, 5, 4), (3, 5, 7)])
def test_float_tiff_comes_back_exactly(shape):
    values = np.random.default_rng(0).random(shape, np.float32)
    write_tiff("a.tif", values)
    np.testing.assert_array_equal(read_image("a.tif"), values)

"""Clean references and weights are read to match their images."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from inputs import files
from inputs.files import CUBE, read
from tvsweep import InputError, sample
from tvsweep._io.prepare import Options
from tvsweep._planning.weights import read_weight

CLEAN = sample("camera", 24).astype(float) * 0.8 + 0.1
NOISY = CLEAN + np.random.default_rng(0).normal(0, 0.02, CLEAN.shape)


def save(path, values):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    np.save(path, values) if path.endswith("npy") else tifffile.imwrite(path, values)
    return path


def test_pairs_are_found_by_name_and_folder():
    for k, name in enumerate(["one/a", "two/a", "one/b"]):
        save(f"noisy/{name}.tif", NOISY / (k + 1))
        save(f"clean/{name}.npy", CLEAN / (k + 1))
    save("clean/one/0 spare.npy", CLEAN.T)
    images, notes = read("noisy/**", "clean/**")
    assert notes == ""
    for image, divisor in zip(images, [1, 3, 2], strict=True):
        np.testing.assert_allclose(image.load().clean, CLEAN / divisor, atol=1e-6)
    assert len({image.reference for image in images}) == 3
    assert [i.digest for i in images] == [i.digest for i in read("noisy/**")[0]]


def test_arrays_pair_by_key_or_by_order_and_two_named_files_by_being_alone():
    by_key, _ = read({"a": NOISY, "b": NOISY.T}, {"b": CLEAN.T, "a": CLEAN})
    by_order, _ = read([NOISY, NOISY.T], [CLEAN, CLEAN.T])
    (alone,), _ = read(save("noisy.tif", NOISY), save("mean of 50.tif", CLEAN))
    assert [i.reference for i in by_key] == [i.reference for i in by_order]
    assert alone.reference == by_key[0].reference != by_key[1].reference


@pytest.mark.parametrize("scale", [None, "auto", "range", "max", 4095])
@pytest.mark.parametrize(
    "clean",
    [
        (CLEAN * 65535).round().astype("u2"),
        CLEAN * 65535,
        CLEAN,
        (CLEAN * 255).round().astype("u1"),
    ],
    ids=["alike", "counts as floats", "floats up to 1", "bytes"],
)
def test_a_reference_gets_its_images_scale(clean, scale):
    noisy = (NOISY * 65535).round().astype("u2")
    (image,), _ = read(noisy, clean, scale=scale, crop=(2, 2, 20, 16), shrink=2)
    record = image.provenance
    expected = CLEAN[2:22, 2:18].reshape(10, 2, 8, 2).mean((1, 3))
    restored = (image.load().clean * record["scale"] + record["offset"]) / 65535
    np.testing.assert_allclose(restored, expected, atol=0.002)


def test_a_reference_in_other_units_is_doubted_and_can_be_given_a_scale():
    assert "same units" in read(NOISY, CLEAN * 255)[1]
    (image,), notes = read(NOISY, {"path": CLEAN * 255, "scale": 255})
    assert notes == ""
    np.testing.assert_allclose(image.load().clean, CLEAN, atol=1e-6)


def test_pages_pair_one_by_one_or_share_one_clean_page():
    frames = files.imagej(CUBE, "TYX")
    images, _ = read(frames, files.imagej(CUBE + 1, "TYX", "b.tif"), scale=1)
    np.testing.assert_array_equal([image.load().clean for image in images], CUBE + 1)
    images, notes = read(frames, CUBE[2], scale=1)
    assert len({image.reference for image in images}) == 1
    assert "one page" in notes


def test_a_volumes_reference_may_be_in_another_format():
    for clean in (files.imagej(CUBE + 1), CUBE + 1):
        (image,), _ = read(files.nifti(), clean, scale=1)
        np.testing.assert_array_equal(image.load().clean, CUBE + 1)


@pytest.mark.parametrize(
    ("clean", "cause"),
    [
        ({"b.tif": CLEAN}, "a.tif has no reference"),
        ({"a.tif": np.pad(CLEAN, 1)}, "it is 26×26, and noisy/a.tif is 24×24"),
        ({"a.npy": np.dstack([CLEAN] * 3)}, "other channels"),
        ({"a.tif": np.stack([CLEAN] * 2)}, "2 pages"),
        ({"a.npy": np.ones(3)}, "not an image"),
        ({"a.npy": CLEAN, "a.tiff": CLEAN}, "could be paired with"),
    ],
)
def test_a_bad_pair_is_refused(clean, cause):
    save("noisy/a.tif", NOISY)
    for name, values in clean.items():
        save(f"clean/{name}", values)
    with pytest.raises(InputError, match=cause):
        read("noisy", "clean", crop=(8,))


def test_a_reference_that_changes_after_planning_is_noticed():
    (image,), _ = read(NOISY, save("clean.npy", CLEAN))
    save("clean.npy", CLEAN.T)
    with pytest.raises(InputError, match=r"clean\.npy changed"):
        image.load()


def weight(path, image, **options):
    like = read(image, **options)[0][-1]
    return read_weight(Path(path), like, Options(**options), 10**6).load().pixels


def test_a_weight_covers_its_images_pixels():
    ramp = np.arange(96, dtype=np.uint8).reshape(8, 12)
    options = {"crop": (0, 2, 8, 8), "shrink": 2, "scale": "auto"}
    expected = ramp[:, 2:10].reshape(4, 2, 4, 2).mean((1, 3))
    np.testing.assert_allclose(
        weight(save("w.tif", ramp), CUBE[0], **options), expected / 255, 1e-6
    )
    np.testing.assert_allclose(weight(save("w.npy", ramp), CUBE[0], **options), expected)
    np.testing.assert_array_equal(weight("w.npy", files.mrc()), [ramp] * 5)
    np.testing.assert_array_equal(weight(files.nifti(), "a.mrc"), CUBE)
    np.testing.assert_array_equal(weight(save("w.npy", CUBE), "a.mrc"), CUBE)
    np.testing.assert_array_equal(weight("w.npy", "a.mrc", volume=False), CUBE[-1])


@pytest.mark.parametrize(
    ("values", "cause"),
    [(CLEAN[1:], "23×24"), (-CLEAN, "negative"), (np.dstack([CLEAN, NOISY]), "channels")],
)
def test_a_bad_weight_is_refused(values, cause):
    with pytest.raises(InputError, match=f"tv_weight=w.npy.*{cause}"):
        weight(save("w.npy", values), NOISY, crop=(8,))

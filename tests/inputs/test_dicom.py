"""DICOM: files, frames, series and compression."""

from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from inputs.files import CUBE, SPACING, dicom, dicom_image, dicom_series, read, values_of
from tvsweep import InputError, load

same = np.testing.assert_array_equal


def item(**tags):
    dataset = pydicom.Dataset()
    dataset.update(tags)
    return [dataset]


def test_slope_intercept_and_padding_behind_a_tiff_header():
    stored = CUBE[0].copy()
    stored[0, :3] = -2000
    header = dicom_image(stored, RescaleSlope=0.5, RescaleIntercept=-1024)
    header.add_new("PixelPaddingValue", "SS", -2000)
    header.preamble = b"II*\0".ljust(128, b"\0")
    header.save_as("a", enforce_file_format=True)
    same(load("a"), np.where(stored < 0, np.nan, stored / 2 - 1024))
    (image,), _ = read("a")
    assert (image.missing, image.geometry.spacing) == (3, (0.5, 0.25))


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (
            uid.JPEGLosslessSV1,
            lambda a: imagecodecs.jpeg8_encode(a, lossless=True, bitspersample=16),
        ),
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode),
        (uid.JPEG2000Lossless, lambda a: imagecodecs.jpeg2k_encode(a, codecformat="j2k")),
        (uid.RLELossless, None),
        (uid.DeflatedExplicitVRLittleEndian, None),
    ],
)
def test_compressed_frames(syntax, encode):
    signed = CUBE - 1000
    header = dicom_image(signed, FrameTime=40)
    if encode:
        header.PixelData = encapsulate([bytes(encode(frame.view("u2"))) for frame in signed])
    if syntax == uid.RLELossless:
        header.compress(syntax)
    header.file_meta.TransferSyntaxUID = syntax
    header.save_as("a.dcm", enforce_file_format=True)
    assert load("a.dcm").dims == ("t", "y", "x")
    same(load("a.dcm"), signed)
    if encode:
        header.Rows = 4
        header.save_as("b.dcm", enforce_file_format=True)
        with pytest.raises(InputError, match=r"larger than|smaller than"):
            read("b.dcm")
    Path("a.dcm").write_bytes(Path("a.dcm").read_bytes()[:-60])
    with pytest.raises(InputError, match="truncated"):
        read("a.dcm")


def test_colour(rgb):
    same(load(dicom(rgb, colours="RGB")), rgb)
    assert read("a.dcm")[0][0].geometry.axes == "yxc"


def test_the_frames_of_an_enhanced_file_are_ordered_and_scaled_one_by_one():
    order = [2, 0, 4, 1, 3]
    shared = item(
        PlaneOrientationSequence=item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]),
        PixelMeasuresSequence=item(PixelSpacing=[0.5, 0.25]),
    )
    own = [
        *(
            item(
                PlanePositionSequence=item(ImagePositionPatient=[0, 0, 2 * z]),
                PixelValueTransformationSequence=item(RescaleSlope=1, RescaleIntercept=z),
            )[0]
            for z in order
        )
    ]
    groups = {"SharedFunctionalGroupsSequence": shared, "PerFrameFunctionalGroupsSequence": own}
    loaded = load(dicom(CUBE[order], PixelSpacing=None, **groups))
    assert loaded.attrs["spacing"] == SPACING
    same(loaded, CUBE + np.arange(5)[:, None, None])


def test_a_scout_view_beside_a_series_is_an_image_of_its_own(plan):
    dicom_series(CUBE[:2])
    dicom(CUBE[0, :4], "ct/scout.dcm", SeriesNumber=1)
    images, _ = read("ct")
    assert {image.name: image.geometry.shape for image in images} == {
        "ct": (2, 8, 12),
        "scout": (4, 12),
    }
    made = plan("image.volume=false", "image.spacing=[1,1]", images="ct")
    Path("again.yaml").write_text(made.config_yaml, encoding="utf-8")
    assert plan(images=None, config="again.yaml").chains == made.chains


def test_one_of_several_series_is_named_by_its_number():
    dicom_series()
    dicom_series(CUBE[:3] // 2, prefix="B", SeriesInstanceUID="1.2.4", SeriesNumber=7)
    same(load("ct", 7), CUBE[:3] // 2)
    assert [image.geometry.shape for image in read("ct", variable="7")[0]] == [(3, 8, 12)]
    with pytest.raises(InputError, match=r"(?s)2 series.*image\.variable.*3, 7"):
        read("ct")


def test_slices_at_one_place_are_time_points():
    dicom_series(CUBE // 2, prefix="A", TemporalPositionIdentifier=2)
    dicom_series(prefix="B", TemporalPositionIdentifier=1)
    images, _ = read("ct")
    assert [image.position for image in images] == [{"t": 0}, {"t": 1}]
    np.testing.assert_allclose(list(map(values_of, images)), [CUBE, CUBE // 2], atol=1e-3)
    Path("ct/A1").unlink()
    with pytest.raises(InputError, match="more often than others"):
        read("ct")


def test_a_gap_in_a_series_is_noted():
    (image,), notes = read(dicom_series(depths=[0, 2, 4, 8, 10]))
    assert "2 to 4 mm apart" in notes
    assert image.geometry.spacing[0] == 2


def test_a_glob_of_some_slices_gives_pictures_and_of_all_a_volume():
    dicom_series()
    assert [image.geometry.axes for image in read("ct/IM[01]")[0]] == ["yx", "yx"]
    assert [image.geometry.axes for image in read("ct/IM*")[0]] == ["zyx"]

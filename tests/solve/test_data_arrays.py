"""DataArrays, against the same solve with its axes and spacing spelt out."""

import numpy as np
import pytest
import xarray as xr

import tvsolve

VALUES = np.random.default_rng(0).random((6, 8, 4))


def rof(f, **layout):
    return tvsolve.decompose(f, "rof", 0.1, **layout).u


def along(**steps):
    return {d: s * np.arange(n) for (d, s), n in zip(steps.items(), VALUES.shape, strict=True)}


@pytest.mark.parametrize(
    ("dims", "labels", "layout"),
    [
        (("z", "y", "x"), {}, {"axes": "zyx"}),
        (("band", "lat", "lon"), {}, {"axes": "cyx"}),
        (("channel", "a", "b"), {}, {"axes": "cyx"}),
        (("a", "b", "d"), {}, {"axes": "yxc"}),
        (("y", "x", "stain"), {}, {"axes": "yxc"}),
        (("time", "y", "x"), {"coords": along(time=60.0, y=0.1, x=0.1)}, {"axes": "tyx"}),
        (
            ("z", "y", "x"),
            {"coords": along(z=0.5, y=-0.25, x=0.25)},
            {"axes": "zyx", "spacing": (2, 1, 1)},
        ),
        (
            ("x", "y", "z"),
            {"attrs": {"spacing": {"z": 3, "y": 1, "x": 1}}},
            {"axes": "xyz", "spacing": (1, 1, 3)},
        ),
    ],
)
def test_dims_and_spacing_count(dims, labels, layout):
    u = rof(xr.DataArray(VALUES, dims=dims, **labels))
    assert type(u) is np.ndarray
    np.testing.assert_array_equal(u, rof(VALUES, **layout))


def test_arguments_come_before_labels():
    f = xr.DataArray(VALUES, along(z=0.5, y=0.25, x=0.25))
    np.testing.assert_array_equal(rof(f, spacing=(1, 1, 1)), rof(VALUES, axes="zyx"))
    np.testing.assert_array_equal(rof(f, axes="yxc", spacing=(1, 1)), rof(VALUES))


def test_rounded_coordinates_leave_the_pixels_square():
    coords = {"y": np.float32(0.1) * np.arange(6, dtype="f4"), "x": 7 + 0.1 * np.arange(8)}
    assert tvsolve.decompose(xr.DataArray(VALUES[..., 0], coords), "osv", 0.1).converged


def test_a_rule_reads_the_labels():
    f = xr.DataArray(VALUES, along(z=0.5, y=0.25, x=0.25))
    spelt = tvsolve.choose(VALUES, "rof", "sure", axes="zyx", spacing=(2, 1, 1))
    np.testing.assert_array_equal(tvsolve.choose(f, "rof", "sure").result.u, spelt.result.u)


def test_an_unknown_dim_is_not_guessed():
    with pytest.raises(ValueError, match=r"dims .*angle.*rename"):
        rof(xr.DataArray(VALUES, dims=("angle", "y", "x")))


@pytest.mark.parametrize("job", [tvsolve.denoise, tvsolve.cartoon, tvsolve.destripe])
def test_a_job_returns_a_data_array(job):
    counts = np.rint(1000 * VALUES).astype("u2")
    f = xr.DataArray(counts, along(z=0.5, y=0.25, x=0.25), name="cells", attrs={"unit": "µm"})
    f.encoding["dtype"] = "uint16"
    result = job(f)
    xr.testing.assert_identical(result.u, f.copy(data=job(counts, axes="zyx", spacing=(2, 1, 1)).u))
    xr.testing.assert_allclose(result.u + result.v + result.residual, f.astype("f4"))
    assert not result.v.encoding  # as integers, it would be saved without its negative half


def test_a_microscopes_psf_follows_the_unit_of_a_series():
    frame = tvsolve.blur(np.pad(np.ones((6, 6)), 9), "widefield:1.4:520", spacing=(0.06, 0.06))
    frame += np.random.default_rng(0).normal(0, 0.02, frame.shape)
    attrs = {"spacing": {"y": 60.0, "x": 60.0}, "unit": "nm"}
    series = xr.DataArray(np.stack([frame, frame]), dims=("t", "y", "x"), attrs=attrs)
    alone = tvsolve.deblur(frame, "widefield:1.4:520", spacing=(0.06, 0.06)).u
    np.testing.assert_allclose(tvsolve.deblur(series, "widefield:1.4:520").u[1], alone, atol=0.02)

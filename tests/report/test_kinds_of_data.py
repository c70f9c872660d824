"""Volumes, missing pixels, fitted noise, and users' metrics and filters."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import tifffile
import xarray as xr
from numpy.testing import assert_allclose
from pytest import approx

import tvsweep
from report.support import LAMS, chain_of, noise, on_screen, page_data, run, words
from tvsweep import plots
from tvsweep._report.build import build_report
from tvsweep._results.display import Display
from tvsweep._store import Store

DEPTH, HEIGHT, WIDTH, STRETCH = 5, 12, 16, 3


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """A volume whose slices are STRETCH pixels apart, with a hole through all three middles."""
    voxels = noise(DEPTH, HEIGHT, WIDTH)
    voxels[2:4, 5:7, 7:10] = np.nan
    spacing = {"z": 0.5 * STRETCH, "y": 0.5, "x": 0.5}
    image = xr.DataArray(voxels, dims=["z", "y", "x"], attrs={"spacing": spacing})
    overrides = ["image.volume=true", "lam.values=[0.05]", "select=none"]
    with pytest.warns(UserWarning, match="12 missing pixels"):
        return run(tmp_path_factory.mktemp("stack"), {"stack": image}, *overrides, report=True)


def assert_slices(sheet, volume, at, gain=None, atol=0.501):
    """y-x at the top left, y-z to its right, and z-x below it."""
    (z, y, x), depth = at, DEPTH * STRETCH
    tall = np.repeat(volume, STRETCH, axis=0)
    assert_allclose(sheet[:HEIGHT, :WIDTH], on_screen(volume[z], gain), atol=atol)
    assert_allclose(sheet[:HEIGHT, -depth:], on_screen(tall[:, :, x].T, gain), atol=atol)
    assert_allclose(sheet[-depth:, :WIDTH], on_screen(tall[:, y], gain), atol=atol)


@pytest.mark.slow
def test_a_volume_with_a_hole_in_the_report_and_the_viewer(stack, serve, visit):
    chain = chain_of(stack)
    f, u = chain.f.values, chain.u.values[0]
    assert np.isfinite(u).all()
    for address in (stack / "report.html", serve(stack)):
        page = visit(address)
        page.click("#zoom [value='1']")
        page.choose("#gain", "×1")
        assert_slices(page.sheet("f"), f, (2, 6, 8), atol=page.rounding)
        assert_slices(page.sheet("u-a"), u, (2, 6, 8), atol=page.rounding)
        assert_slices(page.sheet("v-a"), f - u, (2, 6, 8), gain=1, atol=1.001)
        assert "Missing pixels are magenta" in page.text("#remarks")
    for axis, key in zip("zyx", ("ArrowRight", "Home", "End"), strict=True):
        page.tab.focus(f"#slice-{axis}")
        page.press(key)
    assert_slices(page.sheet("u-a"), u, (3, 0, WIDTH - 1), atol=page.rounding)

    page.click("#zoom [value='0']")
    page.tab.hover("#panel-f canvas", position={"x": 40, "y": 40})
    page.tab.focus("#slice-z")
    page.press("Home")  # and the pointer stays where it is
    z, y, x, value = map(float, re.findall(r"[\d.]+", page.text("#panel-f .probe")))
    assert (z, value) == (0, approx(f[0, int(y), int(x)], abs=1e-5))


def test_a_volume_with_a_hole_in_a_figure(stack):
    chain, figure = chain_of(stack), plots.decomposition(stack)
    f, u, _ = (axes.images[0].get_array() for axes in figure.axes if axes.images)
    plt.close(figure)
    assert_slices(f, chain.f.values, (2, 6, 8))
    assert_slices(u, chain.u.values[0], (2, 6, 8))


def test_a_choice_at_an_end_of_the_grid_is_flagged(quick):
    inside = build_report(Store.open(quick(name="inside")))
    assert "of the grid" not in words(inside)
    page = build_report(Store.open(quick("lam.values=[0.001,0.002,0.004]")))
    assert "at an end of the grid in 1 chain" in words(page, "alerts")
    assert "λ = 0.004 is the largest" in words(page, "alerts")
    assert "largest λ of the grid" in words(page)


def test_the_fitted_noise_is_shown(quick):
    out = quick("select=sure", "degrade.sigma=25/255", images="shapes:64")
    [chain] = Store.open(out).chains()
    assert chain.metadata.noise["sigma"] == approx(25 / 255, rel=0.15)
    assert f"sigma=25/255 : {chain.metadata.noise['summary']}" in words(
        build_report(Store.open(out))
    )


@pytest.mark.filterwarnings("ignore::tvsweep.ImageWarning")
def test_black_and_white_are_named_in_the_files_calibrated_units(quick, tmp_path):
    values = np.repeat([[-1000, 2000]], 8, axis=1).repeat(8, axis=0)
    signed = {"cf": 0, "c0": -32768, "c1": 1}  # how ImageJ stores int16
    tifffile.imwrite(tmp_path / "ct.tif", np.uint16(values + 32768), imagej=True, metadata=signed)
    out = quick("degrade=none", "select=none", "image.scale=auto", images=tmp_path / "ct.tif")
    [case] = page_data(build_report(Store.open(out)))["cases"]
    assert case["picture"]["display"]["units"] == {"scales": [3000], "offsets": [-1000]}
    [chain] = Store.open(out).chains()
    assert Display.of(chain, chain.f()).shades() == "0 to 1 (-1000 to 2000 in the file's units)"


PLUGIN = """
from scipy.ndimage import gaussian_filter
from tvsolve.plugin import register_filter

register_filter("report_blur", lambda f, lam: gaussian_filter(f, 20 * lam), grid=(0.01, 1, 5))
"""


def test_a_filter_and_a_metric_of_the_users(quick, visit, own_registry, tmp_path):
    def mae(u, f, clean):
        return float(np.abs(u - clean).mean())

    def broken(u, f, clean):
        raise ValueError("no <luck>")

    (tmp_path / "mine.py").write_text(PLUGIN)
    options = {"plugins": [tmp_path / "mine.py"], "metrics": {"mae": mae, "broken": broken}}
    with pytest.warns(Warning, match="broken"):
        out = quick(
            "model=rof,report_blur", "select=best", "select.metric=mae", report=True, **options
        )
    page, chain = visit(out / "report.html"), chain_of(out, model="report_blur")
    assert "no <luck>" in page.tab.text_content("#alerts")
    assert "converge" not in page.tab.text_content("#alerts")
    assert page.text("#model-a option:checked") == "report_blur"
    page.choose("#model-b", "no other")
    assert "no certificate" in page.text("#track-a")
    assert "records no steps" in page.tab.text_content("#chart-iteration")
    errors = [mae(u, None, tvsweep.sample("camera", 24)) for u in chain.u.values]
    assert page.trace("#chart-metric", "here-a") == [
        approx([LAMS[np.argmin(errors)]]),
        approx([min(errors)]),
    ]
    assert float(page.rows("#chains")[0]["mae"]) == approx(min(errors), rel=1e-3)
    assert tvsweep.summary(out, "mae").best[0] == approx(min(errors))


def test_noise_is_shown_in_real_pixels_at_first(quick, visit):
    out = quick("lam.values=[0.05]", "solver.tol=0.1", images=noise(30, 700), report=True)
    page = visit(out / "report.html")
    assert "a part of the image" in page.text("#remarks")
    shown = page.picture("f")
    left = (700 - shown.shape[1]) // 2
    f = on_screen(chain_of(out).f)
    assert min(np.abs(shown - f[:, x : x + shown.shape[1]]).max() for x in (left, left + 1)) < 0.501

"""The pages in Chromium. Every test also fails on a console error or a request."""

import numpy as np
import pytest
from pytest import approx

import tvsweep
from report.support import AWKWARD_NAMES, LAMS, assert_shows, chain_of, noise, selected
from tvsweep._cli import main
from tvsweep._report.build import build_report
from tvsweep._store import Store

GREY, COLOUR = "grey, gaussian sigma=0.1", "colour, gaussian sigma=0.1"


def test_the_slider_moves_pictures_numbers_and_markers(noisy, visit):
    page, chain = visit(noisy / "report.html"), chain_of(noisy, image="grey", model="rof")
    page.choose("#case", GREY)
    page.click("#zoom [value='1']")
    start = selected(chain)
    assert_shows(page, chain, start)
    before = page.picture("u-a")

    page.press("ArrowRight")
    assert_shows(page, chain, start + 1)
    assert np.abs(page.picture("u-a") - before).max() > 5

    box = page.tab.locator("#slider-a").bounding_box()
    page.click("#slider-a", position={"x": box["width"] - 3, "y": 10})
    assert_shows(page, chain, 8)
    page.tab.mouse.down()
    page.tab.mouse.move(box["x"], page.tab.locator("#slider-a").bounding_box()["y"] + 10, steps=6)
    page.tab.mouse.up()
    page.press("ArrowLeft")  # past the end
    assert_shows(page, chain, 0)
    page.press("ArrowRight", "ArrowRight")  # one step each, with the slider in focus too
    assert_shows(page, chain, 2)
    page.press("s")
    assert_shows(page, chain, start)

    page.tab.locator("#chart-corr").scroll_into_view_if_needed()
    corr = chain["corr"].values
    first_point_depth = (corr.max() - corr[0]) / np.ptp(corr)
    curve = page.tab.locator("#chart-corr .js-line").first.bounding_box()
    page.tab.mouse.move(curve["x"] + 3, curve["y"] + curve["height"] * first_point_depth)
    page.tab.wait_for_selector("#chart-corr .hovertext:has-text('λ = 0.01')")
    page.tab.mouse.down()
    page.tab.mouse.up()
    page.tab.wait_for_selector("#track-a .lam:text-is('λ = 0.01')")


def test_two_models_side_by_side(noisy, visit):
    page = visit(noisy / "report.html")
    rof, l1 = (chain_of(noisy, image="colour", model=model) for model in ("rof", "tv_l1"))
    page.choose("#case", COLOUR)
    page.choose("#model-b", "tv_l1")
    page.click("#zoom [value='1']")
    assert_shows(page, rof, selected(rof))
    assert_shows(page, l1, selected(l1), "b")

    page.click("#match [value=norm]")
    matched = set()
    for key, index in (("Home", 0), ("End", 8)):
        page.tab.focus("#slider-a")
        page.press(key)
        nearest = int(np.abs(np.log((l1.v_l2.values + 1e-300) / rof.v_l2.values[index])).argmin())
        assert_shows(page, l1, nearest, "b")
        matched.add(nearest)
    assert len(matched) == 2
    assert "‖v‖ differs by" in page.text("#track-b")

    page.choose("#case", GREY)  # the pair of models stays
    assert page.text("#panel-u-b .about").startswith("tv_l1")


def test_the_tables_lead_to_the_pictures(noisy, visit):
    page = visit(noisy / "report.html", width=380)
    chosen = tvsweep.table(noisy).query("selected").sort_values(["image", "model"])
    rows = page.rows("#chains")
    tops = [page.tab.locator(part).bounding_box()["y"] for part in ("#explorer", "#summary")]
    assert tops == sorted(tops)  # of so few images, the pictures come first
    assert page.text("#model-b option:checked") == "tv_l1"
    assert [row["Image"] for row in rows] == list(chosen.image)
    assert [float(row["λ"]) for row in rows] == approx(list(chosen.lam), rel=1e-3)
    assert [float(row["PSNR (dB)"]) for row in rows] == approx(list(chosen.psnr), abs=0.0051)
    is_best = chosen.psnr == chosen.groupby("image").psnr.transform("max")
    assert [row["Model"].endswith("best") for row in rows] == list(is_best)
    means = chosen.groupby("model").psnr.mean()
    summary = page.rows("[data-summary=psnr]")
    assert [row["Model"] for row in summary] == list(means.index)
    assert [float(r["Selected"].split()[0]) for r in summary] == approx(list(means), abs=0.0051)
    curve = tvsweep.table(noisy).query("model == 'rof'").groupby("lam").psnr.mean()
    assert np.array(page.trace("#summary .chart", "rof")) == approx(np.array([curve.index, curve]))

    page.click("#chains th:has-text('SSIM') button")
    page.click("#chains th:has-text('SSIM') button")
    falling = chosen.sort_values("ssim", ascending=False)
    assert [float(r["SSIM"]) for r in page.rows("#chains")] == approx(list(falling.ssim), abs=1e-4)
    page.click("#chains tbody tr:last-child td")
    assert page.number("ssim") == approx(chosen.ssim.min(), abs=1e-4)
    assert page.tab.evaluate("document.documentElement.scrollWidth") == 380


def test_a_large_image_has_a_window_of_real_pixels_on_its_texture(quick, visit):
    image = np.full((1000, 1400), 0.5, np.float32)
    image[700:900, 1100:1300] = noise(200, 200)
    out = quick("degrade=none", "select=none", "lam.values=[0.01]", "solver.tol=0.1", images=image)
    assert main(["report", str(out), "--size", "4"]) == 0
    page = visit(out / "report.html")
    assert "reduced" in page.text("#omissions")
    page.press("z")

    def pixel_at_middle():
        box = page.tab.locator("#panel-f canvas").bounding_box()
        page.tab.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
        place, _, value = page.text("#panel-f .probe").partition("] ")
        row, column = map(int, place.lstrip("[").split(","))
        value, error = map(float, value.split(" ±"))
        assert abs(value - image[row, column]) <= error <= 0.008
        return row, column

    page.tab.locator("#panel-f").scroll_into_view_if_needed()
    pixel_at_middle()
    shown = page.canvas("f")[..., 0]
    patch = np.rint(255 * image[790:810, 1190:1210])
    windows = np.lib.stride_tricks.sliding_window_view(shown, patch.shape[1], axis=1)
    [(top, left)] = np.argwhere((windows == patch[0]).all(axis=2))
    assert shown[top : top + 20, left : left + 20] == approx(patch, abs=1)

    page.click("#zoom [value='4']")
    row, column = pixel_at_middle()
    box = page.tab.locator("#panel-f canvas").bounding_box()
    page.tab.mouse.down()
    page.tab.mouse.move(box["x"] + box["width"] / 2 + 80, box["y"] + box["height"] / 2 + 40)
    page.tab.mouse.up()
    assert pixel_at_middle() == approx((row - 10, column - 20), abs=1)


@pytest.mark.filterwarnings("ignore:faint")
@pytest.mark.slow
def test_awkward_names_and_images(quick, visit, tmp_path, capsys):
    shapes = [(1, 1), (1, 9), (7, 5, 2), (6, 6, 3), (8, 8)]
    images = {name: noise(*shape) for name, shape in zip(AWKWARD_NAMES, shapes, strict=True)}
    images |= {"flat": np.zeros((8, 8)), "faint": 0.5 + 1e-3 * noise(8, 8)}
    overrides = ["degrade=none", "select=corr_min", "lam.values=[0,0.0001,0.1]"]
    out = quick(*overrides, images=images, name="<b>a&b #%41", report=True)
    page = visit(out / "report.html")
    assert page.text("h1") == out.name
    assert {row["Image"] for row in page.rows("#chains")} == set(images)
    for name in images:
        page.choose("#case", name)
        page.press("ArrowLeft")
        assert page.lam() == 0
        assert np.array_equal(page.picture("u-a"), page.picture("f"))
    assert np.ptp(page.picture("f")) == 255
    assert "f and u show 0.5" in page.text("#remarks")
    assert page.tab.locator("main img, main script, h1 b").count() == 0

    other = quick(*overrides, "solver.tol=0.01", images=images, name="<i>other")
    assert main(["compare", str(out), str(other), "--out", str(tmp_path / "c.html")]) == 0
    page = visit(tmp_path / "c.html")
    assert {row["Image"] for row in page.rows("#differences details")} == set(images)
    assert page.text("#legend").split() == f"{out.name}: rof {other.name}: rof".split()
    assert page.tab.locator("main img, main script, h1 b, h1 i, h3 i").count() == 0


def test_pictures_that_were_not_stored_are_said_to_be_so(quick, visit):
    quick("store.arrays=selected", images={"kept": "camera:24"})
    out = quick("store.arrays=none", images={"bare": "brick:24"}, report=True)
    page, chain = visit(out / "report.html"), chain_of(out, image="kept")
    page.press("z")
    assert_shows(page, chain, selected(chain))
    page.press("ArrowRight")
    assert page.lam() == LAMS[selected(chain) + 1]
    assert page.picture("u-a").size == 0
    assert "Not stored at this λ" in page.text("#panel-u-a")
    page.choose("#case", "bare, gaussian sigma=0.05")
    assert "were not stored" in page.text("#panel-v-a")
    assert page.picture("f").shape == (24, 24, 3)


@pytest.mark.slow
def test_a_thinned_slider_stops_only_where_there_is_a_picture(quick, visit):
    lams = np.geomspace(0.01, 0.3, 30).round(5).tolist()
    out = quick(f"lam.values={lams}".replace(" ", ""), "degrade=blur_gaussian")
    (out / "report.html").write_bytes(build_report(Store.open(out), seconds=0.0025))
    page, chain = visit(out / "report.html"), chain_of(out)
    page.tab.focus("#slider-a")
    page.press("z", "Home")
    stops = [0]
    while stops[-1] < 29:
        page.press("ArrowRight")
        stops.append(int(page.tab.input_value("#slider-a")))
        assert stops[-1] > stops[-2]
        assert_shows(page, chain, stops[-1])  # with blur, v is f - K u
    assert selected(chain) in stops
    assert len(stops) < 10
    assert f"Pictures are here for {len(stops)} of the 30 solves" in page.text("#omissions")


def test_the_comparison_overlays_the_sweeps(quick, visit, tmp_path):
    a, b = quick(name="a"), quick("solver.tol=0.2", "select=discrepancy", name="b")
    assert main(["compare", str(a), str(b), "--out", str(tmp_path / "c.html")]) == 0
    page = visit(tmp_path / "c.html", width=380)
    assert {"Setting": "solver.tol", "a": "0.001", "b": "0.2"} in page.rows("#settings")
    chart = "[data-metric=psnr] .chart"
    for out in (a, b):
        lam, psnr = page.trace(chart, f"{out.name}: rof")
        assert (lam, psnr) == (approx(LAMS), approx(chain_of(out).psnr.values))
    page.click("#abscissa [value=v_l2]")
    page.click("#legend label:first-child")
    assert page.trace(chart, "a: rof") is None
    assert page.trace(chart, "b: rof")[0] == approx(chain_of(b).v_l2.values)
    assert page.tab.evaluate("document.documentElement.scrollWidth") == 380


def test_a_long_table_is_paged_and_filtered(quick, visit):
    out = quick("seed=range(32)", "lam.values=[0.1]", images="camera:8", report=True)
    page = visit(out / "report.html")

    def seeds():
        return [int(row["Degradation"].rpartition(" ")[2]) for row in page.rows("#chains")]

    assert seeds() == list(range(15))
    page.click("#page-on")
    page.click("#page-on")
    assert (seeds(), page.text("#page-note")) == ([30, 31], "31–32 of 32")
    page.tab.fill("#filter", "CAMERA nothing-like-it")
    assert (seeds(), page.text("#page-note")) == ([], "No row matches")
    page.tab.fill("#filter", "camera seed")
    assert seeds() == list(range(15))

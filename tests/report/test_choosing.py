"""Choosing a λ by eye in Chromium: values in the file's units, the keys, and keeping the choice."""

import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from pytest import approx

from report.support import LAMS, chain_of, noise, run, selected
from report.test_server import ask, contents
from tvsweep._cli import main, servers
from tvsweep._report import coarse, live
from tvsweep._report.framing import Tile
from tvsweep._report.live import ChainCache, TileRequest, store_levels
from tvsweep._store import Store

SIGMA = 40
HALVES = np.repeat([-900, 1100], 32) + np.zeros((64, 1))
HOUNSFIELD = np.rint(np.random.default_rng(0).normal(HALVES, SIGMA))
COUNTS = np.uint16(np.random.default_rng(1).normal(30 * HALVES + 30_000, 10 * SIGMA))


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    """A calibrated and a plain 16-bit TIFF, in a folder whose name a shell would split."""
    folder = tmp_path_factory.mktemp("scans")
    signed = {"cf": 0, "c0": -32768, "c1": 1}  # how ImageJ stores int16
    tifffile.imwrite(folder / "ct.tif", np.uint16(HOUNSFIELD + 32768), imagej=True, metadata=signed)
    tifffile.imwrite(folder / "wide.tif", COUNTS)
    overrides = [f"lam.values={LAMS}".replace(" ", ""), "select=sure", "image.scale=auto"]
    return run(folder / "Ann's $HOME", sorted(folder.glob("*.tif")), *overrides, report=True)


def point_at_middle(page):
    page.tab.hover("#panel-f canvas")
    return tuple(map(int, re.findall(r"\d+", page.text("#panel-f .probe"))[:2]))


def reading(page, panel):
    """The value under the pointer, and the error that the page owns up to."""
    value, _, error = page.text(f"#panel-{panel} .probe").rpartition("] ")[2].partition(" ±")
    return float(value), float(error or 0)


def in_file_units(u, f, values):
    slope, intercept = np.polyfit(f.ravel().astype(float), values.ravel().astype(float), 1)
    return slope * u + intercept


def test_values_are_in_the_files_units_and_follow_the_keys(scans, serve, visit):
    for address in (scans / "report.html", serve(scans)):
        page, is_report = visit(address), not isinstance(address, str)
        for name, values in (("ct", HOUNSFIELD), ("wide", COUNTS)):
            chain = chain_of(scans, image=name)
            page.choose("#case", name)
            at, level = point_at_middle(page), np.ptp(values) / 255
            for index in (selected(chain), selected(chain) + 1):
                u = in_file_units(chain.u.values[index], chain.f.values, values)[at]
                for panel, true in (("f", values[at]), ("u-a", u), ("v-a", values[at] - u)):
                    value, error = reading(page, panel)
                    assert abs(value - true) <= (error or level / 150)
                    assert level / 2 < error < 2 * level if is_report else error == 0
                page.press("ArrowRight")  # and the pointer stays where it is
            assert is_report or reading(page, "f")[0] == values[at]
            assert shlex.split(page.text("#keep-a code"))[2] == str(scans)
            assert "in the file's units" in page.text("#remarks")
            sigma = float(re.search(r"deviation of ([\d.]+)", page.text("#remarks"))[1])
            assert sigma == approx(SIGMA if name == "ct" else 10 * SIGMA, rel=0.15)
        assert f"In the file's units, the noise has a deviation of {sigma:g}" in page.text("#noise")


@pytest.mark.slow
def test_each_band_has_its_own_units(quick, serve, visit, tmp_path):
    stored = np.uint8(255 * noise(8, 8, 3))
    items = "".join(
        f'<Item name="{role.upper()}" sample="{band}" role="{role}">{value}</Item>'
        for band in range(3)
        for role, value in (("scale", 10**band), ("offset", -band))
    )
    tags = [(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>", True)]
    tags += [(33550, "d", 3, (1, 1, 0), True), (34735, "H", 4, (1, 1, 0, 0), True)]  # a GeoTIFF
    tifffile.imwrite(tmp_path / "bands.tif", stored, photometric="rgb", extratags=tags)
    out = quick("degrade=none", "select=none", "lam.values=[0.1]", images=tmp_path / "bands.tif")
    page = visit(serve(out))
    at = point_at_middle(page)
    true = stored[at] * np.array([1, 10, 100]) - [0, 1, 2]
    assert list(map(float, page.text("#panel-f .probe").split()[2:])) == list(true)
    page.choose("#channel", "2")
    assert reading(page, "f") == (true[2], 0)


def test_the_choice_can_be_downloaded_and_its_commands_copied(scans, serve, visit):
    before, page, chain = contents(scans), visit(serve(scans)), chain_of(scans, image="ct")
    page.tab.focus("#slider-a")
    page.press("End", "ArrowLeft")
    u = in_file_units(chain.u.values[-2], chain.f.values, HOUNSFIELD)
    for part, true in (("u", u), ("v", HOUNSFIELD - u)):
        with page.tab.expect_download() as download:
            page.tab.click(f"#keep-a a[name={part}]")
        assert download.value.suggested_filename == f"ct_rof_lam0.12_{part}.tif"
        assert_allclose(tifffile.imread(download.value.path()), true, atol=0.01)
    assert contents(scans) == before

    which = [str(scans), "--lam", "0.12", "--only", f"chain={chain.name}"]
    select, export = page.tab.locator("#keep-a code").all_text_contents()
    assert shlex.split(export) == ["tvsweep", "export", *which, "--like-input"]
    echo = subprocess.check_output(["sh", "-c", f"printf '%s\\n' {select}"], text=True)
    assert echo.splitlines() == ["tvsweep", "select", *which]
    page.tab.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.click("#keep-a button")
    page.tab.wait_for_selector("#keep-a button:text-is('Copied')")
    assert page.tab.evaluate("navigator.clipboard.readText()") == select
    request = {"chain": chain.name, "variable": "u", "lam": 0.12}
    for change in ({"variable": "w"}, {"lam": 0.5}, {"lam": "x"}, {"chain": "other"}):
        assert ask(page.tab.url.partition("#")[0], "download", **request | change)[0] == 404


def test_a_menu_keeps_its_letters_and_a_foreign_bookmark_is_named(scans, serve, visit):
    bookmark = f"{serve(scans)}#chain=elsewhere-123&lam=0.3"
    page = visit(bookmark)
    page.tab.wait_for_timeout(400)  # the address is written after a pause
    assert "the chain elsewhere-123" in page.text("#unmet")
    assert page.tab.url == bookmark

    page.tab.focus("#case")
    page.press("w")
    assert page.text("#case option:checked") == "wide"
    assert page.tab.get_attribute("#wipe", "aria-pressed") == "false"
    page.tab.wait_for_url("**chain=wide**")
    assert page.tab.is_hidden("#unmet")

    page.tab.evaluate(f"location.hash = 'chain={chain_of(scans, image='ct').name}&lam=0.1'")
    page.tab.wait_for_selector("#unmet:has-text('λ = 0.1 of rof')")
    assert page.lam() == 0.12


@pytest.mark.slow
def test_menus_stay_put_as_a_sweep_grows_and_a_dead_run_is_said_to_be(quick, serve, visit):
    out = quick("lam.values=[0.1]", images={"m": noise(8, 8), "n": noise(8, 8, seed=1)})
    page = visit(serve(out))
    page.choose("#case", "n, gaussian sigma=0.05")
    page.tab.evaluate("""() => {
        const menu = document.querySelector("#case");
        [window.first, window.seen] = [menu.options[0], new Set()];
        setInterval(() => seen.add(menu.selectedIndex));
    }""")
    quick("lam.values=[0.1]", images={"a": noise(8, 8, seed=2)})
    page.tab.wait_for_selector("#case option:nth-child(3)", state="attached")
    page.settle()
    assert [name[0] for name in page.tab.locator("#case option").all_text_contents()] == [*"mna"]
    assert page.tab.evaluate("[first.isConnected, ...seen]") == [True, 1]

    driver = f"""if True:
        from tvsweep._store import Store
        store = Store.open({str(out)!r})
        with store.locked():
            store.update(planned={{"never-started": 5}})
            input()"""
    with subprocess.Popen([sys.executable, "-c", driver], stdin=subprocess.PIPE) as process:
        try:
            page.tab.wait_for_selector("#progress")
            assert page.tab.is_hidden("#stopped")
        finally:
            process.kill()
    page.tab.wait_for_selector("#stopped")
    assert page.tab.is_hidden("#progress")
    assert "running" not in page.text("header .facts")


def test_view_waits_for_a_run_that_is_starting(quick, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(servers.time, "sleep", lambda _: (monkeypatch.undo(), quick()))
    servers._wait_for_sweep(str(tmp_path / "out"))
    assert Store.open(tmp_path / "out").names()
    assert "Waiting" in capsys.readouterr().err
    assert main(["view", str(tmp_path)]) == 2  # which holds other files
    assert "Waiting" not in capsys.readouterr().err
    monkeypatch.setattr(servers, "_START_SECONDS", 0.01)
    assert main(["view", str(tmp_path / "mistyped")]) == 2
    assert "holds no sweep. Name the folder" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:.*missing pixels")
@pytest.mark.parametrize("has_hole", [False, True])
def test_a_picture_in_tiles_is_rough_at_once_and_then_exact(
    quick, serve, visit, monkeypatch, has_hole
):
    image = np.float32(np.linspace(0, 0.8, 1030) + 0.2 * noise(130, 1030))
    image[40:51, 100:131] = np.nan if has_hole else 0.5
    overrides = ["degrade=none", "select=none", "lam.values=[0.02]", "solver.tol=0.3"]
    out = quick(*overrides, "solver.tile=128", images=image)
    monkeypatch.setattr(coarse, "LONGEST_SIDE", 600)
    monkeypatch.setattr(coarse, "VALUES_A_TURN", 4 * 128**2)
    chain, cache = chain_of(out), ChainCache(lambda: Store.open(out))

    def whole(variable):
        request = TileRequest(
            chain.name, variable, 0.02, Tile(0, 0, 65, 512, 2, 2), {"y": 0, "x": 0}, None
        )
        levels, share = cache.tile(request)
        return np.frombuffer(levels, "<f2").reshape(65, 512) / 255, share

    rough, share = whole("f")
    assert share < 0.3
    assert rough[:, :64].mean() < 0.3 < 0.6 < rough[:, -64:].mean()
    for variable in "fuv":
        answers = [whole(variable) for _ in range(9)]
        blocks = np.squeeze(chain[variable].values)[:, :1024].reshape(65, 2, 512, 2)
        known = (~np.isnan(blocks)).sum(axis=(1, 3))
        means = np.nansum(blocks, axis=(1, 3)) / np.where(known > 2, known, np.nan)
        assert answers[-1][1] == 1
        assert_allclose(answers[-1][0], means, rtol=2e-3, atol=1e-6)
    exact = whole("u")[0]
    store_levels(Store.open(out), Store.open(out).chains())
    cache = ChainCache(lambda: Store.open(out))
    assert whole("f")[1] == 1
    np.testing.assert_equal(whole("u"), (exact, 1))
    monkeypatch.setattr(live, "store_levels", lambda *_: None)
    tighter = f"solver.tol={float(chain['gap'][0]) / 2}"
    quick(*overrides[:-1], tighter, "solver.tile=128", images=image)
    cache = ChainCache(lambda: Store.open(out))
    assert whole("u")[1] < 1  # the stored copy is of the earlier solve
    if has_hole:
        return
    page = visit(serve(out))
    assert page.tab.is_hidden("#rough")
    assert page.picture("v-a").std() > 1  # which is flat while it is rough


CUT_OFF = """() => [...document.querySelectorAll("main *, header *")].filter((node) => {
    if (node.closest("svg, select, .js-plotly-plot > *") || !node.checkVisibility()) return false;
    const isClipped = getComputedStyle(node).overflowX !== "visible" && node.matches(":not(input)");
    const overflows = node.scrollWidth > node.clientWidth + 1;
    return node.getBoundingClientRect().right > innerWidth || (isClipped && overflows);
}).map((node) => node.outerHTML.slice(0, 80))"""


@pytest.mark.slow
def test_nothing_is_cut_off_at_400_pixels(noisy, quick, serve, visit, tmp_path):
    a, b = quick(name="a"), quick("solver.tol=0.2", name="b")
    assert main(["compare", str(a), str(b), "--out", str(tmp_path / "c.html")]) == 0
    assert visit(tmp_path / "c.html", width=400).tab.evaluate(CUT_OFF) == []
    for address in (noisy / "report.html", serve(noisy)):
        page = visit(address, width=400)
        page.choose("#model-b", "tv_l1")
        page.click("#record summary")
        assert page.tab.evaluate(CUT_OFF) == []


@pytest.mark.slow
def test_the_chart_is_that_of_the_rule_until_another_is_chosen(quick, visit):
    quick("degrade=none", "select=corr_min", images={"clean": "mosaic:32"})
    out = quick(images={"noisy": "camera:24"}, report=True)
    page = visit(out / "report.html")
    page.choose("#case", "clean")
    assert page.tab.input_value("#metric") == "cartoon_rmse"
    page.choose("#case", "noisy, gaussian sigma=0.05")
    assert page.tab.input_value("#metric") == "psnr"
    assert chain_of(out, image="noisy").attrs["selection"]["reason"] in page.text("#reasons")
    page.choose("#metric", "TV(u)")
    page.choose("#case", "clean")
    assert page.tab.input_value("#metric") == "tv"

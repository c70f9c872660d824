"""`tvsweep view` in Chromium. Every test also fails on a console error or a foreign request."""

import threading
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tvsolve
import tvsweep
from report.support import (
    AWKWARD_NAMES,
    LAMS,
    assert_shows,
    chain_of,
    noise,
    on_screen,
    selected,
)


@pytest.mark.slow
def test_two_models_a_wipe_the_error_and_a_bookmark(noisy, serve, visit):
    page = visit(serve(noisy))
    rof, l1 = (chain_of(noisy, image="grey", model=model) for model in ("rof", "tv_l1"))
    page.choose("#case", "grey, gaussian sigma=0.1")
    page.choose("#model-b", "tv_l1")
    page.click("#zoom [value='1']")
    page.press("ArrowRight")
    a, b = selected(rof) + 1, selected(l1)
    assert_shows(page, rof, a)
    assert_shows(page, l1, b, "b")

    clean = tvsweep.sample("camera", (40, 48))
    page.choose("#left", "the reference")
    page.choose("#right", "u − reference")
    page.choose("#gain", "×2")
    assert_allclose(page.picture("f"), on_screen(clean), atol=page.rounding)
    assert_allclose(page.picture("v-a"), on_screen(rof.u[a] - clean, 2), atol=page.rounding)

    page.press("w")
    wiped = page.canvas("u-a")[..., :3][page.canvas("f")[..., 3] > 0].reshape(40, 48, 3)
    assert_allclose(wiped[:, :22], on_screen(rof.u[a])[:, :22], atol=page.rounding)
    assert_allclose(wiped[:, 27:], on_screen(l1.u[b])[:, 27:], atol=page.rounding)

    page.tab.wait_for_url("**wipe=0.5**")
    again = visit(page.tab.url)
    assert (again.lam("a"), again.lam("b")) == (page.lam("a"), page.lam("b"))
    for panel in ("f", "u-a", "v-a"):
        assert np.array_equal(again.canvas(panel), page.canvas(panel))


def test_a_large_image_comes_by_tiles_of_real_pixels(quick, serve, visit):
    image = noise(600, 2100)
    out = quick("degrade=none", "select=none", "lam.values=[0.01]", "solver.tol=0.1", images=image)
    page, lefts = visit(serve(out)), set()
    page.tab.on("request", lambda r: lefts.update(parse_qs(urlsplit(r.url).query).get("left", ())))
    page.tab.evaluate(f"location.hash = 'chain={chain_of(out).name}&zoom=1&centre=1536_512'")
    page.tab.wait_for_selector("#zoom [value='1'][aria-pressed=true]")
    page.settle()
    assert lefts == {"1024", "1536"}
    shown = page.canvas("f")[..., 0]
    patch = np.rint(255 * image[500:530, 1520:1550])  # where four tiles meet
    windows = np.lib.stride_tricks.sliding_window_view(shown, patch.shape[1], axis=1)
    [(top, left)] = np.argwhere((np.abs(windows - patch[0]) <= 1).all(axis=2))
    assert_allclose(shown[top : top + 30, left : left + 30], patch, atol=1)


def test_names_stay_text_and_phi_dual_shows_its_w(quick, serve, visit):
    images = {name: noise(8, 8, seed=seed) for seed, name in enumerate(AWKWARD_NAMES)}
    overrides = ["model=phi_dual", "lam.values=[0.1]", "solver.max_iter=20", "select=none"]
    out = quick(*overrides, images=images, name="<b>a&b #%41")
    page = visit(serve(out))
    assert page.text("h1") == out.name
    assert {row["Image"] for row in page.rows("#chains")} == set(images)
    page.choose("#case", f"{AWKWARD_NAMES[0]}, gaussian sigma=0.05")
    page.choose("#right", "w")
    page.click("#zoom [value='1']")
    w = chain_of(out, image=AWKWARD_NAMES[0]).w[0]
    assert_allclose(page.picture("v-a"), on_screen(w), atol=page.rounding)
    assert page.tab.locator("main img, main script, h1 b").count() == 0


def test_the_page_follows_a_running_sweep(quick, serve, visit, monkeypatch, tmp_path):
    real, halfway, go_on = tvsolve.scored_path, threading.Event(), threading.Event()

    def pausing(*arguments, **options):
        for number, solve in enumerate(real(*arguments, **options)):
            if number == 2:
                halfway.set()
                go_on.wait()
            yield solve

    monkeypatch.setattr(tvsolve, "scored_path", pausing)
    monkeypatch.setattr("tvsweep._run.solver._LONGEST_SAVE_SECONDS", 0)
    monkeypatch.setattr("tvsweep._run.solver._SAVE_SECONDS", 0)
    driver = threading.Thread(target=quick, args=["cluster.workers=1"])
    driver.start()
    try:
        assert halfway.wait(120)
        page = visit(serve(tmp_path / "out"))
        assert "2 solves stored, 3 to go" in page.text("header .facts")
        assert page.tab.get_attribute("#slider-a", "max") == "1"
    finally:
        go_on.set()
        driver.join()
    page.tab.wait_for_selector("header .facts:has-text('1 of 1 chain finished')")
    page.settle()
    chain = chain_of(tmp_path / "out")
    assert page.lam() == LAMS[selected(chain)]
    page.click("#zoom [value='1']")
    assert_shows(page, chain, selected(chain))

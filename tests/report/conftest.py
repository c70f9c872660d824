"""Small sweeps that the tests share, and a real browser."""

import os
import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest
from playwright.sync_api import Error, sync_playwright

from report.support import GRID, Page, run
from tvsweep._report.server import serving


@pytest.fixture(scope="session")
def noisy(tmp_path_factory):
    """A grey and a colour image with noise, by two models. Not to be changed."""
    config = {
        "model": [
            {"name": "rof", "lam": {"start": 0.01, "stop": 0.5, "num": 9}},
            # With alpha, v is not f - u, and is stored.
            {"name": "tv_l1", "alpha": 0.02, "lam": {"start": 0.2, "stop": 3, "num": 7}},
        ]
    }
    images = {"grey": "camera:40x48", "colour": "chelsea:24x36"}
    overrides = ["degrade=gaussian", "degrade.sigma=0.1", "select=psnr"]
    return run(tmp_path_factory.mktemp("noisy"), images, *overrides, config=config, report=True)


@pytest.fixture
def quick(tmp_path):
    """`quick(*overrides)`: a sweep of this test's own, of rof on a small noisy image."""

    def make(*overrides, images="camera:24", name="out", **options):
        given = {override.partition("=")[0] for override in overrides}
        defaults = [GRID, "degrade=gaussian", "select=psnr"]
        kept = [override for override in defaults if override.partition("=")[0] not in given]
        return run(tmp_path / name, images, *kept, *overrides, **options)

    return make


@pytest.fixture
def serve():
    """`serve(out)` gives the URL of a viewer that lasts as long as the test."""
    with ExitStack() as servers:
        yield lambda out: servers.enter_context(serving(out, port=0))


# Not for the session: Playwright keeps an event loop running, which other tests must not inherit.
@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
        try:
            chromium = playwright.chromium.launch(executable_path=path)
        except Error:
            if os.environ.get("CI"):
                raise
            pytest.skip("needs Chromium: install it, or run `playwright install chromium`")
        yield chromium
        chromium.close()


@pytest.fixture
def visit(browser, serve):  # so that pages close before their servers
    """`visit(address)` opens a page. The test fails if it logs an error or looks elsewhere."""
    pages = []

    def open_page(address, width=1280):
        viewport = {"width": width, "height": 1000}
        tab = browser.new_page(viewport=viewport, offline=isinstance(address, Path))
        pages.append(Page(tab, address))
        return pages[-1]

    yield open_page
    for page in pages:
        page.tab.close()
    assert [complaint for page in pages for complaint in page.complaints] == []

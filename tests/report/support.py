"""Running a small sweep, and reading a page as a reader would."""

import base64
import html
import io
import json
import re
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose
from PIL import Image
from pytest import approx

import tvsweep

MAGENTA = [255, 0, 255]
LAMS = [0.01, 0.03, 0.06, 0.12, 0.4]
GRID = f"lam.values={LAMS}".replace(" ", "")
AWKWARD_NAMES = [
    "<img src=x onerror=alert(1)>",
    "</script><!--<script>",
    "\"quoted\" & 'single' {{ 7 * 7 }}",
    "=1+1;=2+2",
    "$x^$ é 猫",
]


def run(out, images, *overrides, report=False, **options):
    quick = ["cluster=threads", "tracking=none", "solver.tol=1e-3"]
    given = {override.partition("=")[0] for override in overrides}
    kept = [override for override in quick if override.partition("=")[0] not in given]
    tvsweep.run(images, [*kept, *overrides], out, report=report, quiet=True, **options)
    return Path(out)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def chain_of(out, **columns):
    """The one chain with these values in the table, as xarray gives it."""
    rows = tvsweep.table(out)
    for key, value in columns.items():
        rows = rows[rows[key] == value]
    [name] = set(rows.chain)
    return tvsweep.open(out)["chains"][name]


def page_data(page):
    return json.loads(re.search(rb'<script id="data"[^>]*>(.*?)</script>', page)[1])


def words(page, section="main"):
    """The text of the page's body, or of its alerts."""
    pattern = {"main": r"<main>(.*)</main>", "alerts": r'<div id="alerts">(.*?)</div>'}[section]
    markup = re.search(pattern, page.decode(), re.DOTALL)[1]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def on_screen(values, gain=None):
    """The RGB levels that a picture should have."""
    levels = 255 * np.atleast_3d(values)
    shown = np.clip(levels if gain is None else 128 + gain * levels, 0, 255) * np.ones(3)
    return np.where(np.isnan(shown), MAGENTA, shown)


def assert_shows(page, chain, index, side="a"):
    """The numbers, the markers and, at 1:1, the very pixels are those of the store."""
    solve = chain.isel(lam=index)
    gain = int(page.tab.input_value("#gain"))
    assert page.lam(side) == approx(float(solve.lam), rel=1e-3)
    assert page.number("psnr", side) == approx(float(solve.psnr), abs=0.0051)
    assert page.number("corr", side) == approx(float(solve["corr"]), abs=0.000051)
    for chart, metric in (("#chart-corr", "corr"), ("#chart-metric", "psnr")):
        marker = np.ravel(page.trace(chart, f"here-{side}"))
        assert marker == approx([float(solve.lam), float(solve[metric])], rel=1e-6)
    checks = solve.history_iteration.notnull().values
    for against in ("iteration", "seconds"):
        x, gap = page.trace(f"#chart-{against}", f"here-{side}")
        assert x == approx(solve[f"history_{against}"].values[checks], rel=1e-6)
        assert gap == approx(solve.history_gap.values[checks], rel=1e-6)
    assert_allclose(page.picture("f"), on_screen(solve.f), atol=page.rounding)
    assert_allclose(page.picture(f"u-{side}"), on_screen(solve.u), atol=page.rounding)
    assert_allclose(page.picture(f"v-{side}"), on_screen(solve.v, gain), atol=1.001 * gain)


def selected(chain):
    return int(chain.selected.argmax("lam"))


class Page:
    def __init__(self, tab, address):
        """`address` is a file's path, or the viewer's URL."""
        self.tab, self.complaints = tab, []
        url = address.as_uri() if isinstance(address, Path) else address
        # Half a grey level; and the viewer sends float16, whose steps are 1/8 below 256.
        self.rounding = 0.501 if isinstance(address, Path) else 0.501 + 1 / 16
        home, note = url.partition("?")[0], self.complaints.append
        tab.set_default_timeout(120_000)
        tab.on("console", lambda message: message.type == "error" and note(message.text))
        tab.on("pageerror", lambda error: note(error.stack))
        tab.on("dialog", lambda dialog: (note("a dialog opened"), dialog.dismiss()))
        tab.on(
            "request", lambda request: request.url.startswith((home, "blob:")) or note(request.url)
        )
        tab.goto(url)
        self.settle()

    def settle(self):
        self.tab.wait_for_selector("[aria-busy=true]", state="detached")

    def click(self, selector, **options):
        self.tab.click(selector, **options)
        self.settle()

    def press(self, *keys):
        for key in keys:
            self.tab.keyboard.press(key)
        self.settle()

    def choose(self, selector, label):
        self.tab.select_option(selector, label=label)
        self.settle()

    def text(self, selector):
        return self.tab.inner_text(selector)

    def rows(self, table):
        """A dict for each row, by the columns' titles."""
        titles = self.tab.locator(f"{table} th").all_text_contents()
        cells = self.tab.locator(f"{table} tbody tr").evaluate_all(
            "rows => rows.map(row => [...row.cells].map(cell => cell.textContent.trim()))"
        )
        return [dict(zip(titles, row, strict=True)) for row in cells]

    def lam(self, side="a"):
        return float(self.text(f"#track-{side} .lam").removeprefix("λ = "))

    def number(self, metric, side="a"):
        return float(self.text(f"#track-{side} output[name={metric}]"))

    def trace(self, chart, name):
        """The x and y of a chart's trace."""
        script = "(chart, name) => chart.data.filter(t => t.name === name).map(t => [t.x, t.y])[0]"
        return self.tab.locator(chart).evaluate(script, name)

    def canvas(self, panel):
        url = self.tab.locator(f"#panel-{panel} canvas").evaluate("canvas => canvas.toDataURL()")
        return np.asarray(Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))), int)

    def picture(self, panel):
        """The part of a panel that is drawn on, as RGB."""
        pixels = self.canvas(panel)
        drawn = pixels[..., 3] > 0
        return pixels[drawn.any(axis=1)][:, drawn.any(axis=0)][..., :3]

    def sheet(self, panel):
        """The same, with the gaps between a volume's slices."""
        pixels = self.canvas(panel)
        rows, columns = np.nonzero(pixels[..., 3])
        return pixels[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1, :3]

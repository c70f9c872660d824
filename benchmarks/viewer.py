"""How long a reader of `tvsweep view` waits, in headless Chromium.

    python -m benchmarks.viewer [--keep FOLDER]

Each wait ends when the pictures are drawn. The server is a new process for each opening, and every
move is to a picture that neither it nor the browser has seen.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from benchmarks.page import publish
from playwright.sync_api import sync_playwright

import tvsweep

OPENINGS = 5
LAMS = 50
# Promises the milliseconds from the start of the navigation to the pictures, and to the charts.
OPENING = """window.opening = Promise.all([".panels", ".stage .charts"].map((part) =>
  new Promise(function check(drawn) {
    const isDrawn = document.querySelector(`${part}[aria-busy=false]`);
    requestAnimationFrame(() => (isDrawn ? drawn(performance.now()) : check(drawn)));
  })
))"""
# Does something to the page, and gives the milliseconds until the frame that shows its pictures.
TIMED = """async (argument) => {
  const panels = document.querySelector(".panels");
  const started = performance.now();
  await new Promise((drawn) => {
    const watcher = new MutationObserver(() => {
      if (panels.ariaBusy === "false") drawn(watcher.disconnect());
    });
    watcher.observe(panels, { attributes: true });
    %s;
  });
  await new Promise(requestAnimationFrame);
  return performance.now() - started;
}"""
SLIDE = TIMED % (
    'Object.assign(document.querySelector("#slider-a"), { value: argument })'
    '.dispatchEvent(new Event("input"))'
)
ZOOM = TIMED % "document.querySelector(`#zoom [value='${argument}']`).click()"


def make_sweeps(folder):
    """Those that are there already are kept."""
    common = ["degrade=gaussian", "select=psnr", "tracking=none", "cluster=threads"]
    tiny = {f"image{n}": np.random.default_rng(n).random((32, 32)) for n in range(200)}
    sweeps = {
        "slider": ("camera", [f"lam.num={LAMS}"]),
        "chains": (tiny, ["seed=range(10)", "lam.num=5", "solver.tol=1e-2"]),
        "large": (
            np.tile(tvsweep.sample("camera"), (8, 8)),
            ["lam.start=0.01", "lam.stop=0.05", "lam.num=5", "solver.tol=1e-2"],
        ),
    }
    for name, (images, overrides) in sweeps.items():
        if not (folder / name).exists():
            tvsweep.run(images, common + overrides, folder / name, report=False, quiet=True)


@contextmanager
def opened(browser, sweep):
    """The page once it has settled, and the milliseconds until it showed pictures, and charts."""
    command = [sys.executable, "-m", "tvsweep", "view", sweep, "--no-browser", "--port", "0"]
    server = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
    page = browser.new_page(viewport={"width": 1600, "height": 1000})
    try:
        page.add_init_script(OPENING)
        page.goto(server.stdout.readline().strip())
        waited = page.evaluate("() => window.opening")
        settle(page)
        yield page, waited
    finally:
        page.close()
        server.terminate()
        server.wait()


def settle(page):
    page.wait_for_selector("[aria-busy=true]", state="detached", timeout=300_000)


def slides(page, *, pause):
    first = int(page.input_value("#slider-a"))
    for index in range(int(page.get_attribute("#slider-a", "max")) + 1):
        if index != first:
            yield page.evaluate(SLIDE, index)
            if pause:
                settle(page)


def measure(browser, folder):
    waits = {}
    for name, pause in (("one step at a time", True), ("without a pause", False)):
        with opened(browser, folder / "slider") as (page, _):
            waits[f"Move λ at 512², {name}"] = list(slides(page, pause=pause))
    for _ in range(OPENINGS):
        with opened(browser, folder / "chains") as (page, (pictures, charts)):
            waits.setdefault("Open 2,000 chains", []).append(pictures)
            waits.setdefault("The same, until the charts are drawn too", []).append(charts)
        with opened(browser, folder / "large") as (page, (pictures, _)):
            waits.setdefault("Open a 4096² image at real pixels", []).append(pictures)
            waits.setdefault("Show all of it", []).append(page.evaluate(ZOOM, 0))
            page.evaluate(ZOOM, 1)
            waits.setdefault("Move λ at 4096²", []).extend(slides(page, pause=True))
    return waits


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for the sweeps, to reuse them")
    kept = parser.parse_args().keep
    with tempfile.TemporaryDirectory() as scratch:
        folder = kept or Path(scratch)
        make_sweeps(folder)
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            waits = measure(browser, folder)
    rows = [
        [name, len(times), f"{np.median(times):,.0f}", f"{max(times):,.0f}"]
        for name, times in waits.items()
    ]
    publish("speed.md", "waits", ["Action", "Trials", "Median (ms)", "Longest (ms)"], rows)
    print(f"load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")


if __name__ == "__main__":
    main()
